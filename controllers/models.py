"""Descriptions of a process: what a user types as `model`. Times are seconds."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from controllers.spec import NonNegative, NonZero, Number, Spec


class Fopdt(Spec):
    """gain e^(-delay s) / (lag s + 1). A negative lag is an unstable process."""

    type: Literal["fopdt"] = "fopdt"
    gain: NonZero
    lag: NonZero
    delay: NonNegative = 0.0


class Sopdt(Spec):
    """gain e^(-delay s) / ((lag s + 1)(lag2 s + 1))."""

    type: Literal["sopdt"] = "sopdt"
    gain: NonZero
    lag: NonZero
    lag2: NonZero
    delay: NonNegative = 0.0


class Integrator(Spec):
    """gain e^(-delay s) / (s (lag s + 1))."""

    type: Literal["integrator"] = "integrator"
    gain: NonZero
    lag: Number = 0.0
    delay: NonNegative = 0.0


class TransferFunction(Spec):
    """num(s) e^(-delay s) / den(s), highest power first."""

    type: Literal["tf"] = "tf"
    num: tuple[Number, ...]
    den: tuple[Number, ...]
    delay: NonNegative = 0.0


class StateSpace(Spec):
    """dx/dt = a x + b u(t - delay), pv = c x."""

    type: Literal["ss"] = "ss"
    a: tuple[tuple[Number, ...], ...]
    b: tuple[Number, ...]
    c: tuple[Number, ...]
    delay: NonNegative = 0.0

    @field_validator("b", "c", mode="before")
    @classmethod
    def _flatten(cls, value: Any) -> Any:
        """Accept a column or a row, as other tools print them."""
        if isinstance(value, list | tuple) and value and all(isinstance(row, list | tuple) for row in value):
            if len(value) == 1:
                return value[0]
            if all(len(row) == 1 for row in value):
                return [row[0] for row in value]
        return value


LinearModel = Fopdt | Sopdt | Integrator | TransferFunction | StateSpace
Model = Annotated[LinearModel, Field(discriminator="type")]
