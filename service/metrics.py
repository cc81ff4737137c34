"""Prometheus metrics, made from the snapshots when they are scraped. A removed loop's series go with it."""

import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from itertools import accumulate

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from controllers.assessment.report import Assessment
from service.control.loop import Loop
from service.facade import Service
from service.modes import Mode
from service.scan import BUCKETS
from service.tag import Quality

# A value of None is left out, so that a bad pv shows as a gap.
_LOOP_GAUGES: dict[str, tuple[str, Callable[[Loop], float | None]]] = {
    "pv": ("Process value, while its quality is good.", lambda loop: loop.snapshot.pv),
    "pv_good": ("1 while the pv's quality is good.", lambda loop: loop.snapshot.quality is Quality.GOOD),
    "setpoint": ("Set point.", lambda loop: loop.asked_setpoint),
    "working_setpoint": ("Set point after its limits and ramp.", lambda loop: loop.snapshot.working_setpoint),
    "wanted_output": ("Output wanted in shadow or in a selector.", lambda loop: loop.snapshot.wanted_output),
    "output": ("Output as applied, while it is known.", lambda loop: loop.snapshot.output),
    "output_low": ("The output's lower limit.", lambda loop: loop.record.definition.output.low),
    "output_high": ("The output's upper limit.", lambda loop: loop.record.definition.output.high),
    "readback": ("What the actuator got, if a tag says so.", lambda loop: loop.snapshot.readback),
    "disturbance": ("The block's estimate of the disturbance.", lambda loop: loop.snapshot.disturbance),
    "awaiting_operator": (
        "1 while imcd has left the loop in manual, until an operator acts.",
        lambda loop: loop.record.operation.mode is Mode.MANUAL and loop.record.operation.note is not None,
    ),
    "tuning_revision": ("Revision of the tuning in force.", lambda loop: loop.record.revision),
}
# Each is left out while the data cannot tell. Only a detected oscillation has a period and an amplitude.
_ASSESSMENT_GAUGES: dict[str, tuple[str, Callable[[Assessment], float | None]]] = {
    "auto_ratio": ("Share of the window in auto or cascade.", lambda a: a.auto_ratio),
    "at_limit_ratio": ("Share of the time in auto with the output at a limit.", lambda a: a.at_limit_ratio),
    "mean_absolute_error": ("IAE over the time in auto.", lambda a: a.mean_absolute_error),
    "output_travel_per_second": (
        "Mean movement of the output.",
        lambda a: a.output_travel and a.output_travel / a.duration,
    ),
    "harris_index": ("1 is minimum variance.", lambda a: a.harris.index if a.harris else None),
    "oscillation_detected": (
        "1 while the loop oscillates.",
        lambda a: a.oscillation.detected if a.oscillation else None,
    ),
    "oscillation_period_seconds": (
        "Period of the oscillation.",
        lambda a: a.oscillation.period if a.oscillation else None,
    ),
    "oscillation_amplitude": (
        "Amplitude of the oscillation, in the pv's units.",
        lambda a: a.oscillation.amplitude if a.oscillation else None,
    ),
    "stiction_detected": (
        "1 while the valve appears to stick, and load steps do not explain it.",
        lambda a: a.stiction.detected and not a.stiction.ambiguous if a.stiction else None,
    ),
    "model_drift_detected": (
        "1 while the plant differs from the model.",
        lambda a: a.model_drift.detected if a.model_drift else None,
    ),
    "model_drift_ratio": (
        "The model's error, as a share of the response that it predicts.",
        lambda a: a.model_drift.index if a.model_drift else None,
    ),
}
_GROUP_COUNTERS = {
    "scans": ("imcd_scans", "Scans run."),
    "missed": ("imcd_scans_missed", "Scan slots skipped because the one before ran late."),
    "write_errors": ("imcd_write_errors", "Outputs that the server refused or did not acknowledge."),
}
_GROUP_TIMINGS = {
    "lateness": ("imcd_scan_lateness_seconds", "From a scan's deadline to its start."),
    "duration": ("imcd_scan_duration_seconds", "From a scan's start until its write is acknowledged."),
}


class ServiceCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service
        self._version = version("imcd")

    def collect(self) -> Iterator[Metric]:
        yield from self._loops()
        yield from self._assessments()
        yield from self._groups()
        up = GaugeMetricFamily("imcd_connection_up", "1 while connected.", labels=["connection"])
        connects = CounterMetricFamily("imcd_connects", "Sessions established.", labels=["connection"])
        for link in list(self._service.runtime.links.values()):
            up.add_metric([link.name], link.problem is None)
            connects.add_metric([link.name], link.connects)
        build = GaugeMetricFamily("imcd_build_info", "The running version.", labels=["version"])
        build.add_metric([self._version], 1)
        yield from (up, connects, build)
        yield GaugeMetricFamily(
            "imcd_database_up", "1 while changes can be stored.", self._service.journal.up
        )
        yield CounterMetricFamily(
            "imcd_history_samples_lost",
            "Samples that left memory unstored.",
            self._service.history.archive.lost,
        )
        yield GaugeMetricFamily(
            "imcd_loops_invalid",
            "Stored loops that do not validate, and do not run.",
            len(self._service.invalid),
        )

    def _loops(self) -> Iterator[Metric]:
        loops = list(self._service.runtime.loops.values())
        yield GaugeMetricFamily("imcd_loops", "Loops that run, in any mode.", len(loops))
        labels = ["loop", "connection", "controller"]
        family = GaugeMetricFamily("imcd_loop_info", "1, labelled with what the loop uses.", labels=labels)
        for record in (loop.record for loop in loops):
            family.add_metric([record.name, record.definition.connection, record.tuning.controller.type], 1)
        yield family
        for name, (text, read) in _LOOP_GAUGES.items():
            family = GaugeMetricFamily(f"imcd_loop_{name}", text, labels=["loop"])
            for loop in loops:
                if (value := read(loop)) is not None:
                    family.add_metric([loop.record.name], value)
            yield family
        labels = ["loop", "mode", "actual_mode"]
        family = GaugeMetricFamily("imcd_loop_mode", "1, labelled with the loop's modes.", labels=labels)
        for loop in loops:
            actual = loop.snapshot.actual_mode
            family.add_metric([loop.record.name, loop.record.operation.mode.value, actual.value], 1)
        yield family
        family = GaugeMetricFamily(
            "imcd_loop_alarm", "1 for each alarm that is on.", labels=["loop", "alarm"]
        )
        for loop in loops:
            for alarm in loop.snapshot.alarms:
                family.add_metric([loop.name, str(alarm)], 1)
        yield family

    def _assessments(self) -> Iterator[Metric]:
        latest = self._service.assessor.latest
        found = [(name, assessed) for name in list(self._service.runtime.loops) if (assessed := latest(name))]
        for metric, (text, read) in _ASSESSMENT_GAUGES.items():
            family = GaugeMetricFamily(f"imcd_loop_{metric}", text, labels=["loop"])
            for name, assessed in found:
                if (value := read(assessed.figures)) is not None:
                    family.add_metric([name], value)
            yield family
        if found:
            yield GaugeMetricFamily(
                "imcd_assessment_age_seconds",
                "Age of the oldest of the loops' assessments.",
                max(time.time() - min(assessed.time for _, assessed in found), 0),
            )

    def _groups(self) -> Iterator[Metric]:
        labels = ["connection", "period"]
        groups = [
            ([g.connection, f"{g.period:.12g}"], g) for g in list(self._service.runtime.groups.values())
        ]
        for attribute, (name, text) in _GROUP_COUNTERS.items():
            counter = CounterMetricFamily(name, text, labels=labels)
            for values, group in groups:
                counter.add_metric(values, getattr(group, attribute))
            yield counter
        for attribute, (name, text) in _GROUP_TIMINGS.items():
            histogram = HistogramMetricFamily(name, text, labels=labels)
            for values, group in groups:
                timings = getattr(group, attribute)
                buckets = zip([*map(str, BUCKETS), "+Inf"], accumulate(timings.counts), strict=True)
                histogram.add_metric(values, list(buckets), timings.total)
            yield histogram


def registry(service: Service) -> CollectorRegistry:
    collectors = CollectorRegistry()
    collectors.register(ServiceCollector(service))
    ProcessCollector(namespace="imcd", registry=collectors)
    return collectors
