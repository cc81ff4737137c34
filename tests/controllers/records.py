"""Records of known processes, simulated by SciPy's matrix exponential and none of the code under test."""

import numpy as np
from pytest import approx
from scipy.linalg import expm
from scipy.signal import lfilter, tf2ss


def run(num, den, delay, period, rows, law, noise=0.0, seed=0, load=None):
    """Time, input and pv. `law(row, pv)` gives the input; `load` adds to it, unrecorded."""
    a, b, c, _ = tf2ss(num, den)
    whole, part = int(delay // period), delay % period
    joint = np.block([[a, b], [np.zeros((1, len(a) + 1))]])
    early, late = expm(joint * part)[:-1], expm(joint * (period - part))[:-1]
    state, applied = np.zeros(len(a)), np.zeros(rows + whole + 1)
    moved, pv = np.zeros(rows), np.random.default_rng(seed).normal(0, noise, rows)
    for row in range(rows):
        pv[row] += c[0] @ state
        moved[row] = law(row, pv[row])
        applied[row + whole + 1] = moved[row] + (0 if load is None else load[row])
        state = late @ np.append(early @ np.append(state, applied[row]), applied[row + 1])
    return np.arange(rows) * period, moved + 35, pv + 80


def driven(num, den, delay, period, moves, **options):
    return run(num, den, delay, period, len(moves), lambda row, _: moves[row], **options)


def controlled(num, den, delay, period, setpoint, kc, ti, **options):
    integral = 0.0

    def law(row, pv):
        nonlocal integral
        integral += (setpoint[row] - pv) * period / ti
        return kc * (setpoint[row] - pv + integral)

    return run(num, den, delay, period, len(setpoint), law, **options)


def like(model, tolerance):
    return {key: value if key == "type" else approx(value, rel=tolerance) for key, value in model.items()}


def step(rows, at=None):
    return 1.0 * (np.arange(rows) >= (rows // 10 if at is None else at))


def switching(rows, dwell, seed=0):
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], rows // dwell + 1), dwell)[:rows]


def wandering(rows, size, pole, seed):
    """AR(1) noise of standard deviation `size`."""
    white = np.random.default_rng(seed).normal(0, size * np.sqrt(1 - pole**2), rows + 1000)
    return lfilter([1], [1, -pole], white)[1000:]
