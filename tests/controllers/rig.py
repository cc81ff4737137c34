"""A plant that shares no code with the blocks, and a closed loop around it in simulated time."""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from controllers import OutputLimits, Tuning, build


def tf(num, den, delay=0.0):
    return {"type": "tf", "num": [*map(float, num)], "den": [*map(float, den)], "delay": float(delay)}


def lags(*times):
    """The coefficients of the product of (time s + 1)."""
    product = np.ones(1)
    for time in times:
        product = np.convolve(product, [time, 1])
    return product


def aimc(filter_time, **more):
    return {"type": "aimc", "filter_time": filter_time, **more}


def imc(filter_time, **more):
    return {"type": "imc", "filter_time": filter_time, **more}


def pimc(gain, model_gain, model_delay, settling_time, **more):
    model = {"model_gain": model_gain, "model_delay": model_delay, "settling_time": settling_time}
    return {"type": "pimc", "gain": gain, **model, **more}


def pid(kc=None, ti=None, td=None, **more):
    return {"type": "pid", "kc": kc, "ti": ti, "td": td, **more}


def make(model, controller, period):
    return build(Tuning.parse({"model": model, "controller": controller}), period)


UNSTABLE = tf([1], lags(-1), 0.8)
TANKS = tf([1], lags(1, 1, 1))


class Plant:
    """A `tf` model at rest at (pv, output), integrated exactly over the two parts of each period."""

    def __init__(self, model, period, pv=0.0, output=0.0):
        gain = model["num"][-1]
        a, b, c, d = signal.tf2ss(np.divide(model["num"], gain), model["den"])
        order = len(a)
        held = np.block([[a, b], [np.zeros((1, order + 1))]])
        whole, fraction = divmod(round(model["delay"] / period, 9), 1)
        early, late = (linalg.expm(held * period * share)[:order] for share in (fraction, 1 - fraction))
        self.step_matrix = np.hstack([late[:, :order] @ early, late[:, order:]])
        self.c, self.d = gain * c[0], gain * d.item()
        self.vector = np.zeros(order + 2)
        self.pipe = deque([0.0] * (int(whole) + 2), maxlen=int(whole) + 2)
        self.pv, self.rest = pv, (pv, output)

    def step(self, output):
        self.pipe.append(output - self.rest[1])
        self.vector[-2], self.vector[-1] = self.pipe[0], self.pipe[1]
        self.vector[:-2] = state = self.step_matrix.dot(self.vector)
        self.pv = self.rest[0] + float(self.c.dot(state)) + self.d * self.pipe[1]


class Trace(NamedTuple):
    pv: np.ndarray
    output: np.ndarray


class Loop:
    """Starts in auto at rest, with the set point at the pv."""

    def __init__(self, model, controller, period, *, plant=None, pv=0.0, output=0.0, limits=None, noise=0.0):
        self.period, self.noise, self.random = period, noise, np.random.default_rng(1)
        self.plant = Plant(plant or model, period, pv, output)
        self.limits = limits and OutputLimits.parse(limits)
        self.output, self.setpoint, self.load = output, pv, 0.0
        self.block = make(model, controller, period)
        self.tell_limits()
        self.block.reset(pv, output)
        self.block.engage(pv)

    def run(self, duration, *, setpoint=None, load=None, manual=None, engage=False, blind=None):
        """`manual` holds that output. `blind(k)` says which slots are missed: no pv, and no control."""
        self.setpoint = self.setpoint if setpoint is None else setpoint
        self.load = self.load if load is None else load
        count = round(duration / self.period)
        pvs, outputs = [], []
        for k, noise in enumerate((self.noise * self.random.standard_normal(count)).tolist()):
            missed = blind is not None and blind(k)
            self.block.observe(None if missed else self.plant.pv + noise, self.output)
            if engage and k == 0:
                self.block.engage(self.setpoint)
            if manual is not None:
                self.output = manual
            elif not missed:
                wanted = self.block.control(self.setpoint)
                self.output = self.limits.apply(wanted, self.output, self.period) if self.limits else wanted
            pvs.append(self.plant.pv)
            outputs.append(self.output)
            self.plant.step(self.output + self.load)
        return Trace(np.array(pvs), np.array(outputs))

    def retune(self, model, controller):
        block = make(model, controller, self.period)
        block.inherit(self.block)
        self.block = block
        self.tell_limits()

    def tell_limits(self):
        if self.limits:
            self.block.limit(self.limits)
