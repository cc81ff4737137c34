"""The process that every client controls. Its times are in periods, so it behaves alike at any period."""

import random

SETPOINT, OUTPUT = 80.0, 35.0
GAIN, LAG, DELAY, FILTER_TIME = 1.5, 10, 2, 4


def model(period: float) -> dict[str, object]:
    return {"type": "fopdt", "gain": GAIN, "lag": LAG * period, "delay": DELAY * period}


def tuning(name: str, period: float) -> dict[str, object]:
    """Each loop has its own, as in a real plant: gain, lag and filter time are up to 3 % off."""
    chance = random.Random(name)
    gain, lag, filter_time = (value * chance.uniform(0.97, 1.03) for value in (GAIN, LAG, FILTER_TIME))
    return {
        "model": model(period) | {"gain": gain, "lag": lag * period},
        "controller": {"type": "aimc", "filter_time": filter_time * period},
    }


def names(count: int, prefix: str = "L") -> list[str]:
    return [f"{prefix}{number:04}" for number in range(count)]


def node(name: str, tag: str) -> str:
    return f"ns=2;s={name}.{tag}"
