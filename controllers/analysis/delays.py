"""How far the plant's dead time may move before the loop is unstable."""

import math

import numpy as np

from controllers.analysis.loop import response
from controllers.analysis.plant import delayed
from controllers.analysis.sweep import Sweep, never_winds
from controllers.models import LinearModel
from controllers.sampling import delay_samples
from controllers.transfer import factor

# Below this frequency a change of dead time is a pure turn of phase, to about 0.1 %.
_NO_ALIASING = 0.15
_STEP = 0.25


def delay_margins(sweep: Sweep, plant: LinearModel, period: float) -> tuple[float | None, float | None]:
    """The seconds by which the dead time of a stable loop may grow, and shrink.

    The phase at each crossover gives a first answer. Sampling makes a fraction of a period change the
    gain as well, so where the loop is quick for its period the plant is sampled anew around that answer.
    """
    frequency, own, forward, noise = sweep.points
    _, more, less = sweep.critical_delays()
    present = delay_samples("plant.delay", plant.delay, period)
    up, down = float(more.min(initial=math.inf)), float(less.min(initial=math.inf))
    reach = frequency[abs(forward) > 0.5 * abs(own)].max(initial=0)
    w = np.expm1(1j * frequency)

    def stable(periods: float) -> bool:
        return never_winds(own + noise * response(delayed(plant, period, periods), frequency, w))

    def search(guess: float, sign: int) -> float:
        # Trials lie on a binary lattice, so their sampled forms recur from one call to the next.
        near = [_STEP * count for count in range(1, 17)] if reach > 1 else []
        around = [guess + _STEP * count for count in range(-4, 17)] if guess < math.inf else []
        ends = {max(round((present + sign * move) / _STEP) * _STEP, 0) for move in (0, *near, *around)}
        good = present
        for bad in sorted((end for end in ends if sign * (end - present) > 0), reverse=sign < 0):
            if not stable(bad):
                while abs(bad - good) > max(1e-3 * abs(good - present), 1e-6):
                    middle = _simplest(*sorted((good, bad)))
                    good, bad = (middle, bad) if stable(middle) else (good, middle)
                return abs(good - present)
            good = bad
        return guess if guess > abs(good - present) + 1 else math.inf

    if reach > _NO_ALIASING or _passes_steps(plant):
        up, down = search(up, 1), search(down, -1) if down < present + 1 or reach > 1 else down
    return up * period if up < math.inf else None, down * period if down <= present else None


def _passes_steps(plant: LinearModel) -> bool:
    if plant.type != "tf":
        return False
    _, zeros, poles = factor(plant)
    return len(zeros) == len(poles)


def _simplest(low: float, high: float) -> float:
    """A short binary fraction near the middle."""
    unit = 2.0 ** math.floor(math.log2((high - low) / 2))
    return round((low + high) / 2 / unit) * unit
