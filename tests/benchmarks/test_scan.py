import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from pytest import approx

from benchmarks.scan.figures import Run, Timing
from benchmarks.scan.plant import reactions
from benchmarks.scan.targets import judge

RUN = Run("imcd", 200, 0.05, 300, Timing(6000, 0, 0.001, 0.005, 0.0), 30, 0, 0, 0, None, None, 100, 0, 1)


def test_the_command_compares_the_clients_and_loads_the_service(tmp_path):
    options = "--part comparison endurance --loops 10 --period 0.2 --seconds 1 --cold"
    command = [sys.executable, "-m", "benchmarks.scan", *options.split(), "--json", tmp_path / "scan.json"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    # The status is left alone: on a busy machine a run may well be unsound.
    assert "### Endurance" in done.stdout, done.stderr
    report = json.loads((tmp_path / "scan.json").read_text())
    assert [run["client"] for run in report["comparison"]] == ["script", "bare", "imcd"]
    runs = report["comparison"] + report["endurance"]
    assert all(run["cpu_us"] > 0 and run["peak_mb"] > 0 for run in runs)
    refusals = [problem for run in runs for problem in run["problems"] if ": 4" in problem]
    assert not refusals
    assert len(report["targets"]) == 2


def test_a_reaction_is_the_first_write_that_answers_the_jump():
    times, outputs = [1, 2, 3, 4, 5, 6], [35, 35.1, 28, 29, 36, 36]
    assert list(reactions([(0.5, 1), (1.9, -1), (4.5, 1)], times, outputs)) == approx([1.1, 0.5])


def test_a_bucket_that_straddles_a_tenth_of_the_period_counts_as_late():
    buckets = {0.0025: 900, 0.005: 990, 0.01: 1000, math.inf: 1000}
    assert Timing.of_histogram(buckets, 2.0, 0, 0.05) == Timing(1000, 0, 0.002, 0.005, approx(0.01))
    assert Timing.of_histogram(buckets, 2.0, 0, 0.04).late_share == approx(0.1)


def test_a_target_is_met_only_by_a_sound_run():
    def results(**changes):
        return [verdict.result for verdict in judge({"endurance": [replace(RUN, **changes)]})]

    assert results() == ["met", "met"]
    assert results(timing=Timing(5994, 6, 0.001, 0.01, 0.011)) == ["missed", "missed"]
    assert results(seconds=10) == ["met, in a short run"] * 2
    assert results(problems=["only 3 loops were in auto"]) == ["missed: the run was not sound"] * 2
