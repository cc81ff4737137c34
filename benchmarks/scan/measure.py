"""One client against one plant, for a stretch of time."""

import asyncio
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import linear_regression

from benchmarks.scan.children import Child, Spoilt, stolen_seconds
from benchmarks.scan.figures import Run, Timing, percentile
from benchmarks.scan.load import Load
from benchmarks.scan.plant import Plant
from benchmarks.scan.service import Service


@dataclass
class _Window:
    start: float
    end: float
    cpu: dict[int, float]
    simulator_cpu: float
    memory: list[tuple[float, float]]
    stolen: float


async def measure_client(folder: Path, plant: Plant, kind: str, seconds: float) -> Run:
    """The script or the bare client."""
    plant.forget()
    with Child(
        folder,
        kind,
        "benchmarks.scan.clients",
        kind,
        plant.url,
        len(plant.loops),
        plant.period,
        measured=True,
    ) as child:
        start_seconds = await plant.controlled(child) - child.started
        async with plant.probed():
            await asyncio.sleep(plant.period / 2)
            window = await _watch(child, plant, seconds)
    scans = [
        [*map(float, line.split()[1:])] for line in child.output.splitlines() if line.startswith("scan ")
    ]
    # A scan of the script can outlast the window.
    scans = [scan for scan in scans if window.start <= scan[0] < window.end] or scans[-1:]
    timing = Timing.of([scan[1] for scan in scans], int(sum(scan[2] for scan in scans)), plant.period)
    # The script's scans at thousands of loops are too long to check one by one.
    return _run(kind, child, plant, window, timing, start_seconds, check=kind != "script")


async def measure_service(
    service: Service, plant: Plant, load: Load, seconds: float, start_seconds: float, *, alone: bool = True
) -> Run:
    """The loops of `plant`, which are those of the first connection."""
    async with plant.probed():
        before = await service.scrape()
        # What that scrape held up is no part of the window.
        await asyncio.sleep(plant.period)
        async with service.profiled(seconds), load.applied():
            window = await _watch(service.child, plant, seconds)
        after = await service.scrape()
    timing = after.timing_since(before, "plc0", plant.period)
    run = _run("imcd", service.child, plant, window, timing, start_seconds, check=True)
    run.requests = dict(load.done)
    run.problems += [f"{times} × {what}" for what, times in load.failed.items()]
    if alone and (in_auto := min(before.in_auto, after.in_auto)) < run.loops:
        run.problems.append(f"only {in_auto} loops were in auto")
    if errors := after.total("imcd_write_errors_total", "plc0") - before.total(
        "imcd_write_errors_total", "plc0"
    ):
        run.problems.append(f"{errors:.0f} writes failed")
    return run


async def _watch(child: Child, plant: Plant, seconds: float) -> _Window:
    # Whole periods hold whole scans, wherever they begin.
    seconds = max(round(seconds / plant.period), 1) * plant.period
    plant.forget()
    memory, stolen = [], stolen_seconds()
    simulator, cpu, start = sum(plant.child.cpu().values()), child.cpu(), time.monotonic()
    while (left := start + seconds - time.monotonic()) > 0:
        memory.append((time.monotonic() - start, child.megabytes()))
        await asyncio.sleep(min(left, 0.9))
    used, end = {pid: now - cpu.get(pid, 0) for pid, now in child.cpu().items()}, time.monotonic()
    child.check()
    plant.child.check()
    return _Window(
        start, end, used, sum(plant.child.cpu().values()) - simulator, memory, stolen_seconds() - stolen
    )


def _run(
    kind: str,
    child: Child,
    plant: Plant,
    window: _Window,
    timing: Timing,
    start_seconds: float,
    *,
    check: bool,
) -> Run:
    seen, seconds = plant.seen(window.start, window.end), window.end - window.start
    counts = [len(seen.writes.get(name, ())) for name in plant.loops]
    if not any(counts):
        raise Spoilt(f"{kind} wrote nothing while it was measured:\n{child.output[-2000:]}")
    problems = []
    # A scan at either end of the window may fall on the other side.
    if check and min(counts) < (due := round(seconds / plant.period) - timing.missed) - 2:
        problems.append(f"a loop wrote in only {min(counts)} of {due} scans")
    each, cpu = 1e6 / sum(counts), sum(window.cpu.values())
    late = window.memory[len(window.memory) // 2 :]
    return Run(
        client=kind,
        loops=len(plant.loops),
        period=plant.period,
        seconds=seconds,
        timing=timing,
        cpu_us=cpu * each,
        workers_cpu_us=(cpu - window.cpu[child.process.pid]) * each,
        simulator_cpu_us=window.simulator_cpu * each,
        reactions=len(seen.reactions),
        median_reaction=percentile(seen.reactions, 0.5),
        longest_reaction=percentile(seen.reactions, 1),
        peak_mb=max(megabytes for _, megabytes in window.memory),
        mb_per_minute=60 * linear_regression(*zip(*late, strict=True)).slope if seconds >= 60 else None,
        start_seconds=start_seconds,
        stolen_share=window.stolen / seconds,
        problems=problems,
    )
