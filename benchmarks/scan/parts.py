"""The three parts of the benchmark. Each gives its runs as they end."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.scan.children import Child
from benchmarks.scan.figures import Run
from benchmarks.scan.load import Load
from benchmarks.scan.measure import measure_client, measure_service
from benchmarks.scan.plant import Plant, simulated
from benchmarks.scan.service import Service, serving
from controllers.assessment.trace import FEWEST_SAMPLES

CLIENTS = "script", "bare", "imcd"
SIZES = 100, 500, 1000, 5000
ENDURANCE = (5000, 1.0), (200, 0.05)
ENDURANCE_SECONDS = 300.0
# One whole cycle of the service: a save of the history, and a round of the assessment.
COMPARISON_SECONDS = 60.0


@dataclass
class Options:
    """None leaves the choice to the part."""

    only: list[str] | None = None
    loops: list[int] | None = None
    period: float | None = None
    seconds: float | None = None
    changes: int = 1
    cold: bool = False
    alone: bool = False
    profile: Path | None = None


async def comparison(options: Options) -> AsyncIterator[Run]:
    seconds = options.seconds or COMPARISON_SECONDS
    for loops in options.loops or SIZES:
        with _folder() as folder:
            async with simulated(folder, loops, options.period or 1.0, options.changes) as plant:
                for kind in options.only or CLIENTS:
                    if kind != "imcd":
                        # They do the same in every scan, so a shorter look is enough.
                        yield await measure_client(folder, plant, kind, options.seconds or 15.0)
                        continue
                    plant.forget()
                    async with serving(folder, [plant], options.profile, alone=options.alone) as service:
                        start = await _started(service, [plant], options)
                        if not options.cold:
                            # Until then the assessment has too few samples, and costs next to nothing.
                            await asyncio.sleep(FEWEST_SAMPLES * plant.period)
                        load = Load(service.http, plant, min(seconds, 15), people=False)
                        run = await measure_service(service, plant, load, seconds, start)
                    yield run


async def endurance(options: Options) -> AsyncIterator[Run]:
    cases = [case for case in ENDURANCE if options.period in (None, case[1])]
    if options.loops or not cases:
        cases = [(n, options.period or dict(ENDURANCE).get(n, 1.0)) for n in options.loops or [200]]
    for loops, period in cases:
        with _folder() as folder:
            async with (
                simulated(folder, loops, period, options.changes) as plant,
                serving(folder, [plant], options.profile, alone=options.alone) as service,
            ):
                start = await _started(service, [plant], options)
                load = Load(service.http, plant, 5, people=True)
                run = await measure_service(service, plant, load, options.seconds or ENDURANCE_SECONDS, start)
        yield run


async def isolation(options: Options) -> AsyncIterator[Run]:
    """The loops of one connection, while the server of another is healthy, slow and then frozen."""
    loops, period, seconds = (options.loops or [100])[0], options.period or 0.05, options.seconds or 20.0
    with _folder() as folder:
        async with (
            simulated(folder, loops, period, options.changes) as plant,
            simulated(folder, loops, period, options.changes, prefix="M") as other,
            serving(folder, [plant, other], alone=options.alone) as service,
        ):
            start = await _started(service, [plant, other], options)
            for condition, trouble in {"healthy": _leave, "slow": _slow, "frozen": _freeze}.items():
                task = asyncio.create_task(trouble(other.child))
                try:
                    load = Load(service.http, plant, 5, people=False)
                    run = await measure_service(service, plant, load, seconds, start, alone=False)
                finally:
                    task.cancel()
                run.condition = condition
                yield run


async def _leave(server: Child) -> None:
    pass


async def _slow(server: Child) -> None:
    """Each answer takes up to 0.3 s, which is too short for the service to give the connection up."""
    while True:
        server.process.suspend()
        await asyncio.sleep(0.3)
        server.process.resume()
        await asyncio.sleep(0.03)


async def _freeze(server: Child) -> None:
    server.process.suspend()


async def _started(service: Service, plants: list[Plant], options: Options) -> float:
    """Seconds from the start of the process until the plants had a write for every output."""
    controlled = max([await plant.controlled(service.child) for plant in plants])
    await service.warm(assessed=not options.cold)
    service.child.move_workers()
    return controlled - service.child.started


@contextmanager
def _folder() -> Iterator[Path]:
    with TemporaryDirectory(prefix="imcd-benchmark-") as name:
        yield Path(name)


PARTS = {"comparison": comparison, "endurance": endurance, "isolation": isolation}
