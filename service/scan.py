"""The scan: read, step, write and publish, on each monotonic deadline."""

import asyncio
import math
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from controllers.limits import clamp
from service.control.actuator import Actuator
from service.control.loop import Loop
from service.control.outlet import Outlet
from service.group.duty import Duty
from service.opcua.channel import Channel
from service.pulse import Pulse
from service.tag import Tag

BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0)
# A group steps for a slice of time, then rests so that other groups and requests get their turn. Each slice
# costs a Write, so it is as long as the fastest other group can bear: a share of its period, within bounds.
SLICE_SHARE, SLICE_BOUNDS, REST = 0.04, (0.002, 0.02), 0.0005
# So many slices may be waiting for the server's answer, so that round trips do not add up.
LANES = 4


@dataclass(slots=True)
class _Turn:
    """What is left of one scan."""

    waiting: deque[Outlet]
    missed: int
    read_at: float
    doubted: bool = False  # the outputs have been read a second time


@dataclass(slots=True)
class _Slice:
    """Loops that were stepped at one instant, and what they want written."""

    now: float
    wall: float
    allowed: bool = True  # in a group, by the lease
    loops: list[Loop] = field(default_factory=list)
    actuators: list[Actuator] = field(default_factory=list)
    outputs: list[tuple[Tag, float]] = field(default_factory=list)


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

    def __init__(self, connection: str, channel: Channel, pulse: Pulse | None) -> None:
        self.connection = connection
        self.channel = channel
        self.period = channel.period
        self.loops: dict[str, Loop] = {}
        self.outlets: list[Outlet] = []
        self.scans = self.missed = self.just_missed = self.write_errors = 0
        self.lateness, self.duration = Timings(), Timings()
        # Called at the end of each scan, once the snapshots are out. They must be quick, and must not wait.
        self.observers: list[Callable[[ScanGroup], None]] = []
        self.neighbours: Iterable[ScanGroup] = ()  # the groups on the same event loop
        self._pulse = pulse
        self._duty = Duty(pulse, channel) if pulse and pulse.warrant else None
        self._lapses = 0
        self._flagged: dict[Loop, Tag] = {}  # the loops with an `active` tag
        self._blind = True  # the last scan had no live values
        self._finished = time.monotonic()

    @property
    def on_time(self) -> bool:
        return time.monotonic() - self._finished < 2 * self.period + 0.5

    @property
    def running(self) -> bool:
        return self.on_time and not self._blind

    def problem(self, now: float) -> str | None:
        link = self.channel.problem(now) or (self._pulse.problem(now) if self._pulse else None)
        return link or (self._duty.problem if self._duty else None)

    def add(self, loop: Loop) -> None:
        self.loops[loop.name] = loop
        self.channel.add(loop.tags)
        if self._duty and not self._duty.ours:
            loop.stand_by()
        if len(loop.outlet.loops) == 1:
            self.outlets.append(loop.outlet)
            self.channel.add(loop.outlet.tags)
        if loop.handshake.active is not None:
            self._flagged[loop] = loop.handshake.active

    def order(self) -> None:
        """Outer loops step before their inner ones."""
        self.outlets.sort(key=lambda outlet: -outlet.depth)

    async def remove(self, loop: Loop) -> None:
        del self.loops[loop.name]
        self._flagged.pop(loop, None)
        loop.outlet.loops.remove(loop)
        if not loop.outlet.loops:
            self.outlets.remove(loop.outlet)
            self.channel.remove(loop.outlet.tags)
        await self.hand_back([loop])
        self.channel.remove(loop.tags)

    async def hand_back(self, loops: Iterable[Loop]) -> None:
        """Tell the PLC that these loops, which are no longer scanned, are its own again."""
        flags = (loop.handshake for loop in loops if loop.handshake.ours)
        await (self._duty or self.channel).write(
            [(each.active, 0) for each in flags if each.active and not each.active.problem]
        )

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
        now = time.monotonic()
        lapses = self._pulse.check_lapse(now) if self._pulse else 0
        doubt, self._lapses = missed > 0 or lapses != self._lapses, lapses
        await self.channel.read(self._to_read(self.outlets, now, doubt))

        turn = _Turn(deque(self.outlets), missed, time.monotonic())
        first = self._step(turn)
        if turn.waiting:
            gate = asyncio.Lock()
            async with asyncio.TaskGroup() as lanes:
                for _ in range(LANES - 1):
                    lanes.create_task(self._work_off(turn, gate))
                await self._send(first)
                await self._work_off(turn, gate)
        else:
            await self._send(first)
        self.just_missed = missed
        for observer in self.observers:
            observer(self)

    async def _work_off(self, turn: _Turn, gate: asyncio.Lock) -> None:
        while True:
            async with gate:
                if not turn.waiting:
                    return
                await asyncio.sleep(REST)
                await self._read_again_if_held_up(turn)
                stepped = self._step(turn)
            await self._send(stepped)

    async def _read_again_if_held_up(self, turn: _Turn) -> None:
        """The PLC may have acted in a pause within a scan, just as in one between two."""
        now = time.monotonic()
        lapsed = self._pulse is not None and self._pulse.check_lapse(now) != self._lapses
        if now - turn.read_at > self.period or (lapsed and not turn.doubted):
            await self.channel.read(self._to_read(turn.waiting, now, doubt=True))
            turn.read_at, turn.doubted = time.monotonic(), True

    def _step(self, turn: _Turn) -> _Slice:
        """Nothing may wait from here to `_send`, so what is judged fresh is fresh when the output leaves."""
        clock, waiting, missed = time.monotonic, turn.waiting, turn.missed
        stepped = _Slice(now := clock(), time.time())
        link = self.problem(now)
        self._blind = link is not None
        if self._duty:
            stepped.allowed = self._duty.judge(now, stepped.wall, self.loops.values(), link)
        fastest = min((other.period for other in self.neighbours if other is not self), default=math.inf)
        until = now + clamp(SLICE_SHARE * fastest, *SLICE_BOUNDS)
        while waiting:
            outlet = waiting.popleft()
            if not outlet.loops:  # removed since the scan began
                continue
            stepped.loops += outlet.loops
            if (raw := outlet.step(now, link, missed)) is not None and isinstance(outlet, Actuator):
                stepped.actuators.append(outlet)
                stepped.outputs.append((outlet.out, raw))
            if clock() >= until:
                break
        return stepped

    async def _send(self, stepped: _Slice) -> None:
        """Write a slice's outputs and flags, and publish its loops."""
        flags = [
            (loop, tag, raw)
            for loop in (stepped.loops if self._flagged and stepped.allowed else ())
            if (tag := self._flagged.get(loop)) and (raw := loop.handshake.due()) is not None
        ]
        # Outputs first, so that the PLC never takes an output that it has not been given yet.
        errors = await (self._duty or self.channel).write(stepped.outputs + [f[1:] for f in flags])

        for actuator, error in zip(stepped.actuators, errors, strict=False):
            actuator.wrote(error)
        for (loop, _, raw), error in zip(flags, errors[len(stepped.outputs) :], strict=True):
            loop.handshake.wrote(raw, error)
        self.write_errors += len(errors) - errors.count(None)
        now, wall = stepped.now, stepped.wall
        for loop in stepped.loops:
            loop.publish(now, wall)

    def _to_read(self, outlets: Iterable[Outlet], now: float, doubt: bool) -> list[Tag]:
        """The outputs that may not be as we left them, each with its loops' `active` tags."""
        read = [each for each in outlets if isinstance(each, Actuator) and each.wants_read(now, doubt)]
        flags = [tag for each in read for loop in each.loops if (tag := loop.handshake.active)]
        return [each.out for each in read] + flags + (self._duty.unread if self._duty else [])

    async def _wait(self, deadline: float) -> float:
        """Sleep until the deadline. A slow group starts over when its link is back, not a period later."""
        while self._blind and deadline - time.monotonic() > 0.25:
            await asyncio.sleep(0.05)
            if self.problem(now := time.monotonic()) is None:
                return now
        await asyncio.sleep(deadline - time.monotonic())
        return deadline
