"""What people and Prometheus ask of the service while it controls."""

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from itertools import count

import httpx

from benchmarks.scan.plant import Plant
from benchmarks.scan.process import FILTER_TIME

_CONSOLES = 10


class Load:
    """Counts what was answered in `done`, and what was not in `failed`."""

    def __init__(
        self, http: httpx.AsyncClient, plant: Plant, scrape_interval: float, *, people: bool
    ) -> None:
        self.done: Counter[str] = Counter()
        self.failed: Counter[str] = Counter()
        self._http, self._plant, self._turns = http, plant, count()
        self._jobs = [partial(self._poll, "scrape", "/metrics", scrape_interval, 0.5)]
        if people:
            self._jobs.append(partial(_every, 1, 0.5, self._tune))
            for number in range(_CONSOLES):
                self._open_console(number)

    @asynccontextmanager
    async def applied(self) -> AsyncIterator[None]:
        tasks = [asyncio.create_task(job()) for job in self._jobs]
        try:
            yield
        finally:
            ended = [task for task in tasks if not task.cancel()]
            await asyncio.wait(tasks)
        for task in ended:
            task.result()

    def _open_console(self, number: int) -> None:
        """Every other one shows the overview, and the rest a loop's page. Each asks what that page asks."""
        phase = number / _CONSOLES
        if number % 2 == 0:
            self._jobs.append(partial(self._stream, "interval=1", phase))
            return
        name = self._plant.loops[number % len(self._plant.loops)]
        self._jobs.append(partial(self._stream, f"loop={name}&interval=0.25", phase))
        polls = {
            f"audit?limit=10&loop={name}": 3,
            f"loops/{name}/history?last=600&max_points=1000": 10,
            f"loops/{name}/config": 15,
            f"loops/{name}/assessment": 30,
        }
        for route, interval in polls.items():
            self._jobs.append(partial(self._poll, "console request", f"/api/v1/{route}", interval, phase))

    async def _stream(self, query: str, delay: float) -> None:
        await asyncio.sleep(delay)
        try:
            async with self._http.stream("GET", f"/api/v1/stream?{query}") as response:
                async for chunk in response.raise_for_status().aiter_bytes():
                    self.done["frame"] += chunk.count(b"event: frame")
        except httpx.HTTPError as error:
            self.failed[f"stream: {type(error).__name__}"] += 1
        else:
            self.failed["stream: ended"] += 1

    async def _poll(self, kind: str, route: str, interval: float, phase: float) -> None:
        await _every(interval, phase, partial(self._ask, kind, "GET", route))

    async def _tune(self) -> None:
        turn, loops = next(self._turns), self._plant.loops
        route = f"/api/v1/loops/{loops[turn * 37 % len(loops)]}/tuning"
        body = {
            "controller": {"filter_time": FILTER_TIME * self._plant.period * (1 + (turn % 97 + 1) / 1000)}
        }
        if turn % 2:
            await self._ask("preview", "POST", f"{route}/preview", body)
        else:
            await self._ask("retune", "PATCH", route, body)

    async def _ask(self, kind: str, method: str, route: str, body: object = None) -> None:
        try:
            response = await self._http.request(method, route, json=body)
        except httpx.TransportError as error:
            self.failed[f"{kind}: {type(error).__name__}"] += 1
            return
        if response.is_success:
            self.done[kind] += 1
        else:
            self.failed[f"{kind}: {response.status_code}"] += 1


async def _every(interval: float, phase: float, job: Callable[[], Awaitable[None]]) -> None:
    """A slow answer does not put off the next request."""
    start = time.monotonic()
    async with asyncio.TaskGroup() as group:
        for turn in count():
            # The golden ratio walks the requests through the scan, which a fixed phase could always miss.
            drift = turn * 0.618034 % 1 * min(interval, 1)
            await asyncio.sleep(start + (turn + phase) * interval + drift - time.monotonic())
            group.create_task(job())
