"""The input that moves a model's state toward the set point as the filter would."""

import math
from collections.abc import Callable

from controllers.nonlinear.design import Design, Local
from controllers.nonlinear.flow import Flow, OutOfWork
from controllers.nonlinear.system import SolveFailed, State, call

_ITERATIONS = 16
_HALVINGS = 8
# An input of bounded effect, such as tanh(u), may not give the filter's pace. Then a share of it will do.
_PACES = (1.0, 0.5, 0.25, 1 / 16, 1 / 64)


def input_for(design: Design, flow: Flow, local: Local, state: State, drive: float, setpoint: float) -> float:
    """`drive` is the present input, where the search starts. That keeps it on its branch."""
    system = design.system
    if local.feedback is not None:
        *rates, pv = call(system.balance, *state, drive)
        move = sum(gain * miss for gain, miss in zip(local.feedback, (*rates, pv - setpoint), strict=True))
        return system.within_domain(state, drive + move)

    def lead_after(trial: float) -> float:
        return call(design.lead, *flow.hold(state, trial, design.period), trial)[0]

    lead = call(design.lead, *state, drive)[0]
    for pace in _PACES:
        goal = lead + pace * design.share * (setpoint - lead)
        found = _newton(
            lead_after, goal, drive, lambda trial: system.within_domain(state, trial), system.input
        )
        if found is not None:
            return found
    raise SolveFailed(f"no output moves the model's pv toward {setpoint:g}")


def _newton(
    function: Callable[[float], float], goal: float, x: float, bound: Callable[[float], float], typical: float
) -> float | None:
    """Where `function` meets `goal`, or the edge of its domain on the way there. None if neither is found."""
    value, first_slope = function(x), 0.0
    rounding = 1e-14 * (abs(goal) + abs(value))
    tolerance = max(rounding, 1e-9 * abs(goal - value))
    for _ in range(_ITERATIONS):
        if abs(goal - value) <= tolerance:
            return x
        size = abs(x) + 1e-2 * (abs(typical) or 1.0)
        nudge = 1e-4 * size if bound(x + 1e-4 * size) == x + 1e-4 * size else -1e-4 * size
        slope = (function(x + nudge) - value) / nudge
        first_slope = first_slope or slope
        if slope * first_slope <= 0 or not math.isfinite(step := (goal - value) / slope):
            return None
        if abs(step) < 1e-7 * size:
            return bound(x + step)
        for _ in range(_HALVINGS):
            trial = bound(x + step)
            if abs(trial - x) < 1e-9 * size and trial != x + step:
                return trial
            try:
                if abs(goal - (reached := function(trial))) < abs(goal - value):
                    x, value = trial, reached
                    break
            except OutOfWork:
                raise
            except SolveFailed:
                pass
            step = (trial - x) / 3
        else:
            return None
    return None
