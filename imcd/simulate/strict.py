"""A plant that says when its equations fail.

A live simulator must keep serving, so `Plant` then stays where it is. Here that would pass for a result.
"""

from controllers.models import Model, Ode
from plant_sim.equations import Equations
from plant_sim.plant import Plant


class _StrictEquations(Equations):
    def hold(self, u: float, dt: float) -> None:
        self._left = dt
        super().hold(u, dt)
        if self._left > 1e-9 * dt:
            raise ArithmeticError("the plant's equations ran away or could not be integrated")

    def _moves(self, u: float, dt: float) -> bool:
        if moved := super()._moves(u, dt):
            self._left -= dt
        return moved


class StrictPlant(Plant):
    """`advance` raises ArithmeticError."""

    def __init__(self, model: Model, initial_pv: float | None, initial_output: float) -> None:
        super().__init__(model, initial_pv, initial_output)
        if isinstance(model, Ode):
            self._dynamics = _StrictEquations(model, initial_output)
