"""The figures as Markdown and as JSON."""

import json
import math
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

from benchmarks.scan.figures import Run
from benchmarks.scan.targets import judge

_CLIENTS = {"script": "script", "bare": "bare asyncua", "imcd": "imcd"}


def _ms(seconds: float | None) -> str:
    return "–" if seconds is None else f"{1000 * seconds:,.{0 if seconds >= 0.01 else 1}f} ms"


def _p99(run: Run) -> str:
    if math.isinf(run.timing.p99_lateness):
        return "off the scale"
    return ("≤ " if run.client == "imcd" else "") + _ms(run.timing.p99_lateness)


_COLUMNS: dict[str, Callable[[Run], str]] = {
    "Loops": lambda run: f"{run.loops:,}",
    "Period": lambda run: f"{run.period:g} s",
    "Client": lambda run: _CLIENTS[run.client],
    "Other server": lambda run: run.condition,
    "CPU per loop per scan": lambda run: f"{run.cpu_us:.1f} µs",
    "Of which workers": lambda run: f"{run.workers_cpu_us:.1f} µs" if run.client == "imcd" else "–",
    "Simulator's CPU": lambda run: f"{run.simulator_cpu_us:.1f} µs",
    "Missed scans": lambda run: f"{run.timing.missed} of {run.timing.scans + run.timing.missed:,}",
    "Mean lateness": lambda run: _ms(run.timing.mean_lateness),
    "p99 lateness": _p99,
    "Later than 10 %": lambda run: f"{100 * run.timing.late_share:.2f} %",
    "Stolen": lambda run: f"{100 * run.stolen_share:.1f} %",
    "Pv to write, median": lambda run: _ms(run.median_reaction),
    "Pv to write, longest": lambda run: _ms(run.longest_reaction),
    "Memory": lambda run: f"{run.peak_mb:.0f} MB",
    "Memory's trend": lambda run: "–" if run.mb_per_minute is None else f"{run.mb_per_minute:+.1f} MB/min",
    "In control after": lambda run: f"{run.start_seconds:.1f} s",
}
_COST = "CPU per loop per scan", "Memory", "In control after"
_TIMING = "Missed scans", "Mean lateness", "p99 lateness", "Pv to write, median", "Pv to write, longest"
_TABLES = {
    "comparison": [("Loops", "Client", *_COST, "Of which workers"), ("Loops", "Client", *_TIMING)],
    "endurance": [
        ("Loops", "Period", *_COST, "Memory's trend"),
        ("Loops", "Period", *_TIMING, "Later than 10 %", "Stolen"),
    ],
    "isolation": [("Other server", *_TIMING, "Later than 10 %", "Stolen")],
}


def machine() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores = os.cpu_count()
    return (
        f"{cores} cores of {model[1] if model else platform.machine()}, {platform.system()}, "
        f"Python {platform.python_version()}, asyncua {version('asyncua')}"
    )


def progress(run: Run) -> str:
    shown = ("CPU per loop per scan", "Of which workers", "Simulator's CPU", "Missed scans", "Stolen")
    figures = [f"{name}: {_COLUMNS[name](run)}" for name in shown]
    figures += [f"{kind}s: {count}" for kind, count in run.requests.items()]
    return f"{_title(run)}. {'; '.join(figures)}"


def markdown(parts: dict[str, list[Run]]) -> str:
    blocks = [f"Measured on {machine()}."]
    for part, runs in parts.items():
        blocks.append(f"### {part.capitalize()}")
        blocks += [
            _table(names, ([_COLUMNS[n](run) for n in names] for run in runs)) for names in _TABLES[part]
        ]
        blocks += [f"Not sound: {_title(run)}: {'; '.join(run.problems)}." for run in runs if run.problems]
    if verdicts := judge(parts):
        blocks += ["### Targets", _table(("Target", "Measured", "Result"), verdicts)]
    return "\n\n".join(blocks) + "\n"


def as_json(parts: dict[str, list[Run]]) -> str:
    runs = {part: [asdict(run) for run in runs] for part, runs in parts.items()}
    report = {"machine": machine(), **runs, "targets": [verdict._asdict() for verdict in judge(parts)]}
    return json.dumps(report, indent=2).replace(": Infinity", ": null") + "\n"


def _title(run: Run) -> str:
    other = f", other server {run.condition}" if run.condition else ""
    return f"{_CLIENTS[run.client]}, {run.loops:,} loops at {run.period:g} s{other}"


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])
