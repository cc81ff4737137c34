"""A plant on a real clock, with Float tags and a noisy sensor, as a PLC would show it."""

import math
import random
import struct
import zlib

from plant_sim.config import FLOAT_MAX, PlantConfig
from plant_sim.plant import Plant

_FLOAT = struct.Struct("<f")


def as_float(value: float) -> float:
    """The nearest value that a Float tag can hold."""
    rounded: float = _FLOAT.unpack(_FLOAT.pack(max(-FLOAT_MAX, min(FLOAT_MAX, value))))[0]
    return rounded


class LivePlant:
    """Each call brings the plant up to the caller's `now` first, so no time is lost to a late tick."""

    def __init__(self, name: str, config: PlantConfig, now: float) -> None:
        self.name = name
        # The plant rests at what OUT shows. Were it to rest at the unrounded value, a client that
        # wrote back what it had read would tip an unstable plant over.
        self.inputs = {"OUT": as_float(config.initial_output), "LOAD": 0.0}
        self._plant = Plant(config.model, config.initial_pv, self.inputs["OUT"])
        self._time = now
        self._noise = config.noise
        self._random = random.Random(zlib.crc32(name.encode()) if config.seed is None else config.seed)

    def true_pv(self, now: float) -> float:
        if now > self._time:
            self._plant.advance(now - self._time)
            self._time = now
        return self._plant.pv

    def measure(self, now: float) -> float:
        """The next reading of the sensor."""
        noise = self._random.gauss(0.0, self._noise) if self._noise else 0.0
        return as_float(self.true_pv(now) + noise)

    def write(self, tag: str, value: float, now: float) -> None:
        """Set an input from `now` on. On NaN or infinity it stays where it was, like a valve."""
        self.true_pv(now)
        if math.isfinite(value):
            self.inputs[tag] = value
            self._plant.set_input(self.inputs["OUT"] + self.inputs["LOAD"])
