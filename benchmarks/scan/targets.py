"""The targets, judged on the runs that were made."""

from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.scan.figures import Run
from benchmarks.scan.parts import COMPARISON_SECONDS, ENDURANCE, ENDURANCE_SECONDS

# Memory counts as flat below this, and lateness as unchanged within the event loop's resolution.
_FLAT_MB_PER_MINUTE = 1.0
_SAME_LATENESS = 0.001
_P99 = 0.01 + 1e-12  # the share of scans that may be late


class Verdict(NamedTuple):
    target: str
    measured: str
    result: str


def judge(parts: dict[str, list[Run]]) -> list[Verdict]:
    return [
        *_cost(parts.get("comparison", [])),
        *(verdict for run in parts.get("endurance", []) for verdict in _endurance(run)),
        *_size(parts.get("endurance", []) + parts.get("comparison", [])),
        *_isolation(parts.get("isolation", [])),
    ]


def _verdict(target: str, measured: str, met: bool, *runs: Run, short: bool = False) -> Verdict:
    if any(run.problems for run in runs):
        return Verdict(target, measured, "missed: the run was not sound")
    return Verdict(target, measured, ("met" if met else "missed") + (", in a short run" if short else ""))


def _cost(runs: list[Run]) -> Iterator[Verdict]:
    found = {(run.client, run.loops): run for run in runs}
    for run in (run for run in runs if run.client == "imcd"):
        short = run.seconds < COMPARISON_SECONDS - 1
        if bare := found.get(("bare", run.loops)):
            ratio = run.cpu_us / bare.cpu_us
            target = f"{run.loops:,} loops: CPU at most 1.5 times bare asyncua's"
            yield _verdict(target, f"{ratio:.2f} times", ratio <= 1.5, run, bare, short=short)
        if script := found.get(("script", run.loops)):
            ratio = script.cpu_us / run.cpu_us
            target = f"{run.loops:,} loops: CPU at most 1/7 of the script's"
            yield _verdict(target, f"1/{ratio:.1f}", ratio >= 7, run, script, short=short)
    if (small := found.get(("imcd", 500))) and (large := found.get(("imcd", 5000))):
        growth = large.cpu_us / small.cpu_us - 1
        target = "500 to 5,000 loops: CPU per loop grows by under 20 %"
        yield _verdict(target, f"{100 * growth:+.0f} %", growth < 0.2, small, large)


def _endurance(run: Run) -> Iterator[Verdict]:
    if (run.loops, run.period) not in ENDURANCE:
        return
    case, timing, short = f"{run.loops:,} loops at {run.period:g} s", run.timing, _short(run)
    measured = f"{timing.missed} of {timing.scans + timing.missed:,}"
    met = timing.missed_share < 0.001
    yield _verdict(f"{case}: under 0.1 % of scans missed", measured, met, run, short=short)
    measured = f"{100 * timing.late_share:.2f} % of scans later than {100 * run.period:g} ms"
    met = timing.late_share <= _P99
    yield _verdict(f"{case}: p99 lateness under 10 % of the period", measured, met, run, short=short)


def _size(runs: list[Run]) -> Iterator[Verdict]:
    """By the endurance run, if there is one."""
    for run in [run for run in runs if (run.client, run.loops) == ("imcd", 5000)][:1]:
        met, short = run.peak_mb < 500, _short(run)
        yield _verdict("5,000 loops: under 500 MB", f"{run.peak_mb:.0f} MB", met, run, short=short)
        if (trend := run.mb_per_minute) is not None:
            target = f"5,000 loops: memory flat, within {_FLAT_MB_PER_MINUTE:g} MB a minute"
            yield _verdict(target, f"{trend:+.1f} MB a minute", trend < _FLAT_MB_PER_MINUTE, run, short=short)
        met = run.start_seconds <= 15
        yield _verdict("5,000 loops: in control within 15 s", f"{run.start_seconds:.1f} s", met, run)


def _isolation(runs: list[Run]) -> Iterator[Verdict]:
    for run in runs[1:]:
        now, before = run.timing, runs[0].timing
        added, missed = now.mean_lateness - before.mean_lateness, now.missed - before.missed
        met = added < _SAME_LATENESS and missed <= 0 and now.late_share <= _P99
        late = 100 * (now.late_share - before.late_share)
        measured = f"mean {1000 * added:+.2f} ms, late scans {late:+.1f} %, missed {missed:+}"
        target = f"A {run.condition} connection adds no lateness to another"
        if before.missed or before.late_share > _P99:
            yield Verdict(target, measured, "not judged: scans were late with both servers healthy")
        else:
            yield _verdict(target, measured, met, run, runs[0])


def _short(run: Run) -> bool:
    return run.seconds < ENDURANCE_SECONDS
