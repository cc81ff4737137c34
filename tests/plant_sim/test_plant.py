import math

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plant_sim.config import PlantConfig
from plant_sim.dynamics import END_STOP
from plant_sim.plant import Plant


def make(model, **rest):
    return Plant(PlantConfig.parse({"model": model}).model, **rest)


def tf(num, den):
    return {"type": "tf", "num": list(map(float, num)), "den": list(map(float, den))}


def erlang(order, t):
    return 1 - math.exp(-t) * sum(t**k / math.factorial(k) for k in range(order))


STEP_RESPONSES = {
    "lag": ({"type": "fopdt", "gain": 2, "lag": 3}, lambda t: 2 * (1 - math.exp(-t / 3))),
    "unstable": ({"type": "fopdt", "gain": 2, "lag": -3}, lambda t: 2 * (1 - math.exp(t / 3))),
    "equal lags": ({"type": "sopdt", "gain": -1, "lag": 1, "lag2": 1}, lambda t: -erlang(2, t)),
    "stiff": (
        {"type": "sopdt", "gain": 1, "lag": 1e4, "lag2": 1e-6},
        lambda t: 1 - (1e4 * math.exp(-t / 1e4) - 1e-6 * math.exp(-t / 1e-6)) / (1e4 - 1e-6),
    ),
    "integrator": ({"type": "integrator", "gain": 0.5}, lambda t: 0.5 * t),
    "integrator and lag": (
        {"type": "integrator", "gain": 1, "lag": 2},
        lambda t: t - 2 + 2 * math.exp(-t / 2),
    ),
    "double integrator": (tf([1], [1, 0, 0]), lambda t: t * t / 2),
    "gain": (tf([3], [2]), lambda t: 1.5),
    "lead": (tf([3, 1], [1, 1]), lambda t: 1 + 2 * math.exp(-t)),
    "equal degrees": (tf([1, 0, 0], [1, 0, 4]), lambda t: math.cos(2 * t)),
    "leading zeros": (tf([0, 0, 0, 1], [0, 1, 1]), lambda t: 1 - math.exp(-t)),
    "eight lags": (tf([1], np.poly([-2.0] * 8) / 2**8), lambda t: erlang(8, 2 * t)),
    "one state": ({"type": "ss", "a": [[-1]], "b": [2], "c": [3]}, lambda t: 6 * (1 - math.exp(-t))),
    "oscillator": (
        {"type": "ss", "a": [[0, 1], [-1, 0]], "b": [0, 1], "c": [1, 0]},
        lambda t: 1 - math.cos(t),
    ),
}


@pytest.mark.parametrize("delay", [0.0, 0.013, 1.2345])
@pytest.mark.parametrize("case", STEP_RESPONSES)
def test_a_step_from_an_operating_point_follows_the_closed_form(case, delay):
    model, response = STEP_RESPONSES[case]
    plant = make({**model, "delay": delay}, initial_pv=80, initial_output=35)
    plant.advance(1000)
    assert plant.pv == 80
    plant.set_input(37)
    t = 0.0
    for dt in np.random.default_rng(1).exponential(0.2, 40):
        plant.advance(dt)
        t += dt
        assert plant.pv == pytest.approx(80 + (2 * response(t - delay) if t >= delay else 0), abs=1e-10)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(order=st.integers(1, 6), fifths=st.integers(0, 23), seed=st.integers(0, 10**6))
def test_random_plants_and_inputs_agree_with_python_control(order, fifths, seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(order, order)) - np.eye(order), rng.normal(size=order), rng.normal(size=order)
    system, inputs, period = control.ss(a, b[:, None], c[None], 0), rng.normal(size=30), 0.1
    # On a grid five times as fine, the dead time is a whole number of samples.
    fine = np.concatenate([np.zeros(fifths), np.repeat(inputs, 5)])
    expected = control.forced_response(control.c2d(system, period / 5), U=fine).outputs[:150:5]
    den = np.poly(a)
    num = (np.poly(a - np.outer(b, c)) - den)[1:]
    for model in {"type": "ss", "a": a.tolist(), "b": b.tolist(), "c": c.tolist()}, tf(num, den):
        plant, pvs = make({**model, "delay": fifths * period / 5}), []
        for value in inputs:
            pvs.append(plant.pv)
            plant.set_input(value)
            plant.advance(period)
        assert pvs == pytest.approx(expected, rel=1e-9, abs=1e-10)


def test_lags_of_hours_are_as_exact_as_lags_of_seconds():
    plant = make(tf([1], np.poly([-1e-4] * 6) * 1e24))
    plant.set_input(1)
    plant.advance(5e4)
    assert plant.pv == pytest.approx(erlang(6, 5), abs=1e-12)


@pytest.mark.parametrize(("period", "delay", "samples"), [(0.1, 0.3, 3), (1 / 3, 1.0, 3), (0.01, 0.8, 80)])
def test_a_whole_number_of_samples_of_dead_time_is_still_exact_after_a_year(period, delay, samples):
    plant = make({**tf([1], [1]), "delay": delay})
    plant.advance(365 * 86400.0)
    for k in range(1, 200):
        plant.set_input(k)
        plant.advance(period)
        assert plant.pv == max(0, k + 1 - samples)


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_an_input_that_is_not_finite_leaves_the_last_one_acting(bad):
    plant = make({"type": "integrator", "gain": 1})
    plant.set_input(2)
    plant.set_input(bad)
    plant.advance(3)
    assert plant.pv == pytest.approx(6)


@pytest.mark.parametrize("dt", [-1, math.nan, math.inf])
def test_time_runs_only_forward(dt):
    with pytest.raises(ValueError, match="dt must be"):
        make(tf([1], [1, 1])).advance(dt)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dt", [10, 1e9])
@pytest.mark.parametrize("den", [[1, -1], [1, 1, -2], [1, -2, 1], [1, -1, 4]])
def test_a_runaway_stays_within_the_end_stop(den, dt):
    plant, sizes = make(tf([1], den)), []
    plant.set_input(1)
    for _ in range(50):
        plant.advance(dt)
        sizes.append(abs(plant.pv))
    assert np.max(sizes) == END_STOP


@pytest.mark.parametrize("den", [[1, 1], [1, 2, 1]])
def test_a_stable_plant_recovers_from_the_largest_input(den):
    plant = make(tf([1], den))
    plant.set_input(3e38)
    plant.advance(5)
    plant.set_input(1)
    plant.advance(60)
    assert plant.pv == pytest.approx(1)


def test_a_hidden_runaway_does_not_spoil_the_pv():
    plant = make({"type": "ss", "a": [[-1, 0], [0, 5]], "b": [1, 1], "c": [1, 0]})
    plant.set_input(1)
    plant.advance(300)
    assert plant.pv == pytest.approx(1)


@pytest.mark.parametrize(("read_first", "pvs"), [(False, [0, 0, 2, 2]), (True, [0, 0, 0, 2])])
def test_a_jump_at_the_moment_of_reading_shows_unless_the_pv_is_read_first(read_first, pvs):
    model = PlantConfig.parse({"model": {"type": "tf", "num": [2], "den": [1], "delay": 0.3}}).model
    plant, seen = Plant(model, read_first=read_first), []
    plant.set_input(1)
    for _ in pvs:
        plant.advance(0.1)
        seen.append(plant.pv)
    assert seen == pvs
