"""What a run measures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Self


def percentile(values: Sequence[float], share: float) -> float | None:
    """The least of the values that has `share` of them at or below it."""
    return sorted(values)[math.ceil(share * len(values)) - 1] if values else None


@dataclass
class Timing:
    """The scans of one connection, by the client's own count. Times are seconds."""

    scans: int
    missed: int
    mean_lateness: float
    p99_lateness: float  # imcd's is the upper edge of a bucket of its histogram
    late_share: float  # of the scans, those later than a tenth of the period

    @classmethod
    def of(cls, lateness: Sequence[float], missed: int, period: float) -> Self:
        late = fmean(each > period / 10 for each in lateness)
        return cls(len(lateness), missed, fmean(lateness), percentile(lateness, 0.99) or 0.0, late)

    @classmethod
    def of_histogram(cls, buckets: dict[float, float], total: float, missed: int, period: float) -> Self:
        """`buckets` counts the scans at or below each edge. One that straddles the tenth counts as late."""
        scans = buckets[math.inf]
        p99 = min(edge for edge, count in buckets.items() if count >= 0.99 * scans)
        timely = max((count for edge, count in buckets.items() if edge <= period / 10 + 1e-12), default=0)
        return cls(int(scans), missed, total / scans, p99, 1 - timely / scans)

    @property
    def missed_share(self) -> float:
        return self.missed / (self.scans + self.missed)


@dataclass
class Run:
    client: str
    loops: int
    period: float
    seconds: float
    timing: Timing
    cpu_us: float  # for each output that the plant took, workers included
    workers_cpu_us: float
    simulator_cpu_us: float
    reactions: int
    median_reaction: float | None
    longest_reaction: float | None
    peak_mb: float
    mb_per_minute: float | None  # over the second half of the run
    start_seconds: float
    stolen_share: float = 0.0  # of the time, by the host of a virtual machine
    condition: str = ""
    requests: dict[str, int] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # why the figures cannot be trusted
