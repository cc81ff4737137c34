"""Writes the dashboards: python -m deploy.grafana.build"""

import json
from pathlib import Path

from deploy.grafana.panels import (
    AMBER,
    BLUE,
    GREY,
    RED,
    UNKNOWN,
    dashboard,
    mark,
    stat,
    table,
    timeline,
    trend,
    variable,
)

FOLDER = Path(__file__).parent / "dashboards"
TARGETS = 'up{job="imcd"}'
UP = {0: ("DOWN", RED), 1: ("up", GREY)}
ROWS = 50


def fleet():
    """Only counts and the worst few, so that no panel grows with the number of loops."""
    of = 'instance=~"$instance"'
    # Not vector(0): while imcd is down, "0 alarms" would be a lie.
    zero = f"0 * count(imcd_loops{{{of}}})"

    standby, active = (f"imcd_group_active{{{of}}} == {value}" for value in (0, 1))

    def own(series):
        """Without the copies that a standby has."""
        return f"({series}) unless on (job, instance) {standby}"

    def count(series):
        return f"count({series}) or on () {zero}"

    def listed(title, series, empty, about="", **more):
        expr = f'topk({ROWS}, {series}) or on () label_replace({zero}, "note", "{empty}", "", "")'
        return table(title, expr, f"{about} At most {ROWS} rows.".strip(), **more)

    def found(what):
        return own(f"imcd_loop_{what}_detected{{{of}}} == 1")

    def where(figure, what):
        return f"imcd_loop_{figure}{{{of}}} and ({found(what)})"

    lost = f'imcd_loop_mode{{{of}, actual_mode=~"hold|shed", mode=~"auto|cascade|compensatory"}}'
    lost += f" or imcd_loop_mode{{{of}}} and on (instance, loop) imcd_loop_awaiting_operator{{{of}}} == 1"
    lost, alarms = own(lost), own(f'imcd_loop_alarm{{{of}, alarm!="setpoint_ramp"}}')
    # An alert about a whole group has no instance.
    firing = 'ALERTS{instance=~"$instance|", alertname=~"Imcd.+", alertstate="firing"}'
    leaderless = f"sum by (job, group) (imcd_group_active) == 0 and on (job, group) {standby}"
    loops, modes = own(f"imcd_loops{{{of}}}"), own(f"imcd_loop_mode{{{of}}}")
    troubles = {"oscillation": "oscillation", "stiction": "stiction", "model drift": "model_drift"}
    panels = [
        stat("Services down", f'sum(1 - up{{{of}, job="imcd"}})', "Their loops are in no count.", alarm=RED),
        stat("Connections down", count(own(f"imcd_connection_up{{{of}}} == 0")), alarm=RED),
        stat("Held, shed or waiting", count(lost), "Control is lost, and no operator chose that.", alarm=RED),
        stat("Loops in alarm", count(f"count by (instance, loop) ({alarms})"), alarm=AMBER),
        stat("Alerts firing", count(firing), alarm=AMBER),
        stat("Loops", f"sum({loops}) or on () {zero}", "A standby's copies are in no count."),
        stat(
            "Groups with no active member",
            count(leaderless),
            "Their loops are in no count.",
            width=12,
            alarm=RED,
        ),
        stat(
            "Groups with no standby",
            count(f"imcd_group_standbys{{{of}}} == 0 and {active}"),
            width=12,
            alarm=AMBER,
        ),
        listed("Held, shed or waiting", lost, "none"),
        listed("Alarms", alarms, "none"),
        listed("Alerts firing", firing, "none"),
        trend(
            "Loops by actual mode",
            {"{{actual_mode}}": f"count by (actual_mode) ({modes})"},
            styles={
                "auto": (GREY, "solid"),
                "hold": (RED, "solid"),
                "shed": (AMBER, "dash"),
                "standby": (BLUE, "dash"),
            },
        ),
        trend(
            "Loops with a finding",
            {name: count(found(what)) for name, what in troubles.items()},
            "Among the loops whose data can tell.",
            styles={"oscillation": (AMBER, "solid"), "stiction": (GREY, "dash")},
        ),
        listed(
            "Oscillating",
            where("oscillation_period_seconds", "oscillation"),
            "none found",
            "Loops with one period often share one cause.",
            value="period",
            unit="s",
            width=12,
        ),
        listed("Sticking valves", found("stiction"), "none found", width=12),
        listed(
            "Furthest from their models",
            own(f"imcd_loop_model_drift_ratio{{{of}}}"),
            "not measured until a set point moves",
            "Over 25 % is drift.",
            value="model error",
            unit="percentunit",
            width=12,
        ),
        listed(
            "Longest at a limit",
            own(f"imcd_loop_at_limit_ratio{{{of}}} > 0"),
            "none found",
            value="share of time in auto",
            unit="percentunit",
            width=12,
        ),
    ]
    return dashboard("fleet", "fleet", [variable("instance", TARGETS, many=True)], panels, refresh="30s")


def loop():
    of = 'instance="$instance", loop="$loop"'
    exists = f"max(imcd_loop_info{{{of}}})"
    unknown = {UNKNOWN: ("not known", GREY)}

    def figure(title, name, about="", words=unknown, **more):
        expr = f"imcd_loop_{name}{{{of}}} or on () {UNKNOWN} * {exists}"
        return stat(title, expr, about, words=words, width=3, **more)

    def finding(title, name, about=""):
        return figure(title, f"{name}_detected", about, unknown | {0: ("no", GREY), 1: ("YES", AMBER)})

    def those(*names):
        """Whichever of these the loop has."""
        series = f'{{__name__=~"imcd_loop_({"|".join(names)})", {of}}}'
        return {"{{name}}": f'label_replace({series}, "name", "$1", "__name__", "imcd_loop_(.+)")'}

    modes = ["manual", "auto", "cascade", "compensatory", "shadow", "hold", "shed", "standby"]
    colours = {"auto": GREY, "cascade": GREY, "hold": RED, "shed": AMBER}
    mode_words = {at: (mode, colours.get(mode, BLUE)) for at, mode in enumerate(modes)}

    def mode(label):
        each = (f'{at} * max(imcd_loop_mode{{{of}, {label}="{name}"}})' for at, name in enumerate(modes))
        return " or ".join(each)

    revision = f"imcd_loop_tuning_revision{{{of}}}"
    dashed = (GREY, "dash")
    panels = [
        stat("Actual mode", mode("actual_mode"), words=mode_words),
        stat("pv quality", f"imcd_loop_pv_good{{{of}}}", words={0: ("NOT GOOD", RED), 1: ("good", GREY)}),
        stat("pv", f"imcd_loop_pv{{{of}}}"),
        stat("Set point", f"imcd_loop_setpoint{{{of}}}"),
        stat("Output", f"imcd_loop_output{{{of}}}"),
        stat("Block", f"imcd_loop_info{{{of}}}", label="{{controller}} on {{connection}}"),
        trend(
            "pv and set point",
            those("pv", "setpoint", "working_setpoint"),
            "A gap is a pv that was not good. One point a scrape: the console's trend has every sample.",
            width=24,
            styles={"pv": (BLUE, "solid"), "setpoint": dashed, "working_setpoint": (GREY, "solid")},
        ),
        trend(
            "Output",
            those("output", "output_low", "output_high", "readback", "wanted_output"),
            width=24,
            styles={
                "output": (BLUE, "solid"),
                "wanted_output": (BLUE, "dash"),
                "readback": (GREY, "solid"),
                "output_low": dashed,
                "output_high": dashed,
            },
        ),
        timeline("Mode", {"asked for": mode("mode"), "actual": mode("actual_mode")}, mode_words, width=24),
        timeline(
            "Alarms",
            {
                "{{alarm}}": f"max by (alarm) (imcd_loop_alarm{{{of}}})"
                f' or on () label_replace(0 * {exists}, "alarm", "no alarm", "", "")'
            },
            {0: ("none", GREY), 1: ("ON", AMBER)},
            width=24,
        ),
        finding("Oscillation", "oscillation"),
        finding("Stiction", "stiction"),
        finding("Model drift", "model_drift", "Not known until the set point has moved."),
        figure("Model error", "model_drift_ratio", "Over 25 % is drift.", unit="percentunit"),
        figure("In auto", "auto_ratio", unit="percentunit"),
        figure("At a limit", "at_limit_ratio", unit="percentunit"),
        figure("Mean |error|", "mean_absolute_error"),
        figure("Harris index", "harris_index", "1 is minimum variance. A gentle tuning scores low."),
        trend("Error", {"set point - pv": f"imcd_loop_setpoint{{{of}}} - imcd_loop_pv{{{of}}}"}),
        trend("Estimated disturbance", {"disturbance": f"imcd_loop_disturbance{{{of}}}"}),
    ]
    variables = [variable("instance", TARGETS), variable("loop", 'imcd_loop_info{instance="$instance"}')]
    marks = [mark("Retunes", f"{revision} != {revision} offset $__interval", "retuned")]
    return dashboard("loop", "one loop", variables, panels, marks, refresh="5s")


def service():
    of = 'instance="$instance"'
    group = "{{connection}}, {{period}} s"

    def rate(name):
        return f"rate(imcd_{name}{{{of}}}[$__rate_interval])"

    def percentile(name):
        return {group: f"histogram_quantile(0.99, {rate(f'scan_{name}_seconds_bucket')})"}

    def membership(name):
        return f"max(imcd_group_{name}{{{of}}}) or {UNKNOWN} * count(imcd_loops{{{of}}})"

    alone = {UNKNOWN: ("no group", GREY)}
    roles = alone | {0: ("standby", BLUE), 1: ("active", GREY)}
    missed, scans = rate("scans_missed_total"), rate("scans_total")
    lost = f"ceil(increase(imcd_history_samples_lost_total{{{of}}}[$__range]))"
    panels = [
        stat("Service", f"up{{{of}}}", words=UP),
        stat("Database", f"imcd_database_up{{{of}}}", "While it is down, changes are refused.", words=UP),
        stat("Invalid loops", f"imcd_loops_invalid{{{of}}}", "Stored, and not running.", alarm=AMBER),
        stat("History samples lost", lost, "In the time shown.", alarm=AMBER),
        stat("Running for", f"time() - imcd_process_start_time_seconds{{{of}}}", unit="s"),
        stat("Version", f"imcd_build_info{{{of}}}", label="{{version}}"),
        stat("Role", membership("active"), width=8, words=roles),
        stat("Epoch", membership("epoch"), "Rises at each takeover.", width=8, words=alone),
        stat("Standbys", membership("standbys"), "Other members that are ready.", width=8, words=alone),
        timeline("Connections", {"{{connection}}": f"imcd_connection_up{{{of}}}"}, UP),
        timeline(
            "Service and database", {"service": f"up{{{of}}}", "database": f"imcd_database_up{{{of}}}"}, UP
        ),
        trend("Scan lateness, 99th percentile", percentile("lateness"), "Deadline to start.", unit="s"),
        trend("Scan duration, 99th percentile", percentile("duration"), "Includes the write.", unit="s"),
        trend("Scans missed", {group: f"{missed} / ({scans} + {missed})"}, width=8, unit="percentunit"),
        trend("Failed writes a second", {group: rate("write_errors_total")}, width=8),
        trend("Connects a minute", {"{{connection}}": f"60 * {rate('connects_total')}"}, width=8),
        trend(
            "CPU",
            {"share of a core": rate("process_cpu_seconds_total")},
            "Without the worker processes. All scans share one core.",
            width=8,
            unit="percentunit",
        ),
        trend("Memory", {"resident": f"imcd_process_resident_memory_bytes{{{of}}}"}, width=8, unit="bytes"),
        trend("Scrape time", {"scrape": f"scrape_duration_seconds{{{of}}}"}, width=8, unit="s"),
    ]
    return dashboard("service", "service health", [variable("instance", TARGETS)], panels)


def files():
    return {
        FOLDER / f"{make.__name__}.json": json.dumps(make(), indent=2) + "\n"
        for make in (fleet, loop, service)
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
