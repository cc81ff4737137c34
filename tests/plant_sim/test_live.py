import math
import random
import zlib

import numpy as np
import pytest

from plant_sim.config import FLOAT_MAX, PlantConfig
from plant_sim.live import LivePlant


def live(name="A", **keys):
    return LivePlant(name, PlantConfig.parse({"model": {"type": "integrator", "gain": 1}, **keys}), now=0.0)


def readings(plant, count=5):
    return [plant.measure(k) for k in range(count)]


def test_noise_has_the_deviation_asked_for_and_stays_out_of_the_plant():
    plant = live(noise=0.5, initial_pv=10)
    pvs = readings(plant, 10_000)
    assert (np.mean(pvs), np.std(pvs)) == pytest.approx((10, 0.5), abs=0.02)
    assert plant.true_pv(10_000) == 10


def test_the_seed_or_else_the_name_fixes_the_noise():
    assert readings(live("A", noise=1)) != readings(live("B", noise=1))
    assert readings(live("A", noise=1, seed=0)) == readings(live("B", noise=1, seed=0))
    assert readings(live("A", noise=1))[0] == pytest.approx(random.Random(zlib.crc32(b"A")).gauss(0, 1))


def test_writing_back_what_out_shows_does_not_tip_an_unstable_plant():
    plant = live(model={"type": "fopdt", "gain": 1, "lag": -1}, initial_output=35.1)
    plant.write("OUT", float(np.float32(35.1)), 0)
    assert plant.true_pv(100) == 0


def test_nan_on_one_input_leaves_the_other_working():
    plant = live()
    plant.write("OUT", 1, 0)
    plant.write("OUT", math.nan, 1)
    plant.write("LOAD", 2, 2)
    assert plant.true_pv(3) == pytest.approx(5)


def test_a_reading_never_overflows_a_float():
    plant = live(model={"type": "tf", "num": [10], "den": [1]})
    plant.write("OUT", -FLOAT_MAX, 0)
    assert plant.measure(1) == -FLOAT_MAX
