"""The CPU time of one step (`observe` and `control`) of each block: python benchmarks/step.py

Each block first runs in closed loop, with noise and set-point steps. The timed runs replay that record, so
the plant costs nothing and a nonlinear block's solver does its usual work.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from controllers import Block, Tuning, build

STEPS, REPEATS, PERIOD = 2000, 25, 0.02
DELAY_SAMPLES = 100
DELAY = DELAY_SAMPLES * PERIOD

Plant = Callable[[float], float]
"""Takes a period's output and returns the next pv."""

LAG = {"type": "fopdt", "gain": 1.5, "lag": 10.0, "delay": DELAY}
TWO_LAGS = LAG | {"type": "sopdt", "lag2": 0.5}
REACTION = "0.072 * (1 - x1) * exp(x2 / (1 + x2 / 20))"
REACTOR = {
    "type": "ode",
    "derivatives": {"x1": f"-x1 + {REACTION}", "x2": f"-x2 + 8 * {REACTION} + 0.3 * (u - x2)"},
    "output": "x2",
    "initial": {"x1": 0.20036, "x2": 1.33},
}
PIMC = {"type": "pimc", "gain": 2.0, "model_gain": 1.5, "model_delay": DELAY, "settling_time": 32.0}
CASES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "aimc, first order": (LAG, {"type": "aimc", "filter_time": 3.0}),
    "aimc, second order": (TWO_LAGS, {"type": "aimc", "filter_time": 3.0}),
    "imc": (LAG, {"type": "imc", "filter_time": 3.0}),
    "pimc": (LAG, PIMC),
    "pid": (LAG, {"type": "pid", "filter_time": 3.0}),
    "aimc, exothermic reactor": (REACTOR, {"type": "aimc", "filter_time": 1.0}),
}


def lag() -> Plant:
    pv, pipe = 0.0, deque([0.0] * DELAY_SAMPLES)

    def step(output: float) -> float:
        nonlocal pv
        pipe.append(output)
        pv += PERIOD / 10 * (1.5 * pipe.popleft() - pv)
        return pv

    return step


def reactor() -> Plant:
    x1, x2 = 0.20036, 1.33

    def step(output: float) -> float:
        nonlocal x1, x2
        rate = 0.072 * (1 - x1) * math.exp(x2 / (1 + x2 / 20))
        x1, x2 = x1 + PERIOD * (rate - x1), x2 + PERIOD * (8 * rate - x2 + 0.3 * (output - x2))
        return x2

    return step


def started(tuning: Tuning, pv: float, output: float) -> Block:
    block = build(tuning, PERIOD)
    block.reset(pv, output)
    block.engage(pv)
    return block


def seconds_per_step(tuning: Tuning, plant: Plant, rest: tuple[float, float]) -> float:
    block, (pv, output), record = started(tuning, *rest), rest, []
    for index, noise in enumerate(np.random.default_rng(0).normal(0, 1e-3, STEPS).tolist()):
        setpoint = rest[0] + (0.0 if index // 500 % 2 else 1.7)
        record.append((pv + noise, output, setpoint))
        block.observe(pv + noise, output)
        output = block.control(setpoint)
        pv = plant(output)

    best = math.inf
    for _ in range(REPEATS):
        block = started(tuning, *rest)
        begin = time.process_time()
        for pv, applied, setpoint in record:
            block.observe(pv, applied)
            block.control(setpoint)
        best = min(best, time.process_time() - begin)
    return best / STEPS


def main() -> None:
    for name, (model, controller) in CASES.items():
        plant, rest = (reactor(), (1.33, 0.42029)) if model is REACTOR else (lag(), (0.0, 0.0))
        seconds = seconds_per_step(Tuning.parse({"model": model, "controller": controller}), plant, rest)
        print(f"{name:26}{seconds * 1e6:7.1f} µs")


if __name__ == "__main__":
    main()
