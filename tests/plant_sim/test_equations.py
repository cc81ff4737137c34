import math

import pytest
from pytest import approx

from controllers import InvalidInput
from plant_sim.config import PlantConfig
from plant_sim.plant import Plant
from tests.controllers.odes import described, ode


def test_an_ode_starts_at_initial_in_absolute_units_and_keeps_its_dead_time():
    plant = Plant(described(ode({"x": "u*x - x^2"}, "10*x", {"x": 0.5}, delay=0.37)), initial_output=0.5)
    assert plant.pv == 5
    plant.set_input(2.0)
    for step in range(1, 30):
        plant.advance(0.1)
        assert plant.pv == approx(20 / (1 + 3 * math.exp(-2 * max(step / 10 - 0.37, 0))), abs=1e-7)


def test_stiff_equations():
    plant = Plant(described(ode({"x": "y - x", "y": "1e7*(u - y)"})), initial_output=1.0)
    plant.advance(1.0)
    assert plant.pv == approx(1 - math.exp(-1), abs=1e-6)


def test_a_plant_waits_where_its_equations_end():
    plant = Plant(described(ode({"x": "u - sqrt(x)"}, initial={"x": 1})), initial_output=-1.0)
    plant.advance(5.0)
    assert plant.pv == approx(0, abs=0.01)
    plant.set_input(2.0)
    plant.advance(100.0)
    assert plant.pv == approx(4)


def test_a_runaway_stays_finite():
    plant = Plant(described(ode({"x": "x^2 + u"}, initial={"x": 1})))
    for _ in range(3):
        plant.advance(0.7)
    assert 100 < plant.pv <= 1e12


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({"initial_pv": 0.0}, "initial_pv: does not go with an ode"),
        ({"initial_output": -1}, "model.initial: "),
    ],
)
def test_refused(keys, problem):
    with pytest.raises(InvalidInput, match=problem):
        PlantConfig.parse({"model": ode({"x": "sqrt(u) - x"}), **keys})
