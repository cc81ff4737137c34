"""What a scan publishes of a loop: all that the API and the metrics see of it."""

from typing import NamedTuple

from service.modes import ActualMode
from service.tag import Quality


class Snapshot(NamedTuple):
    time: float | None  # of the scan, in seconds since the epoch
    actual_mode: ActualMode
    reason: str | None
    pv: float | None  # None unless its quality is good
    output: float | None  # None while the plant's is unknown
    quality: Quality
    disturbance: float | None = None


BEFORE_FIRST_SCAN = Snapshot(None, ActualMode.HOLD, "waiting for the first scan", None, None, Quality.STALE)
