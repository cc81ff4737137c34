"""The scan: read, step, write and publish, on each monotonic deadline."""

import asyncio
import time
from bisect import bisect_left

from service.loop import Loop
from service.opcua.channel import Channel

BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)


class Timings:
    """A histogram of seconds."""

    def __init__(self) -> None:
        self.counts = [0] * (len(BUCKETS) + 1)
        self.total = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BUCKETS, seconds)] += 1
        self.total += seconds


class ScanGroup:
    """The loops that share a connection and a period."""

    def __init__(self, connection: str, channel: Channel) -> None:
        self.connection = connection
        self.channel = channel
        self.period = channel.period
        self.loops: dict[str, Loop] = {}
        self.scans = self.missed = self.write_errors = 0
        self.lateness, self.duration = Timings(), Timings()
        self._blind = True  # the last scan had no live values
        self._finished = time.monotonic()

    @property
    def running(self) -> bool:
        return not self._blind and time.monotonic() - self._finished < 3 * self.period + 1

    async def run(self) -> None:
        deadline = time.monotonic()
        while True:
            started = time.monotonic()
            missed = int(max(started - deadline, 0) // self.period)
            deadline += missed * self.period
            await self.scan(missed)
            self._finished = time.monotonic()
            self.scans += 1
            self.missed += missed
            self.lateness.add(max(started - deadline, 0))
            self.duration.add(self._finished - started)
            deadline = await self._wait(deadline + self.period)

    async def scan(self, missed: int) -> None:
        await self.channel.read([loop.out for loop in self.loops.values() if loop.follows])

        # Nothing waits from here to the write, so what is judged fresh is fresh when the output leaves.
        now, wall = time.monotonic(), time.time()
        link = self.channel.problem(now)
        self._blind = link is not None
        loops = list(self.loops.values())
        writes = [(loop, output) for loop in loops if (output := loop.step(now, link, missed)) is not None]
        errors = await self.channel.write([(loop.out, output) for loop, output in writes])

        for (loop, output), error in zip(writes, errors, strict=True):
            loop.wrote(output, error)
            self.write_errors += error is not None
        for loop in loops:
            loop.publish(now, wall)

    async def _wait(self, deadline: float) -> float:
        """Sleep until the deadline. A slow group starts over when its link is back, not a period later."""
        while self._blind and deadline - time.monotonic() > 0.25:
            await asyncio.sleep(0.05)
            if self.channel.problem(now := time.monotonic()) is None:
                return now
        await asyncio.sleep(deadline - time.monotonic())
        return deadline
