"""Descriptions of a process: what a user types as `model`. Times are seconds."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from controllers.spec import InvalidInput, NonNegative, NonZero, Number, Spec

MAX_ORDER = 12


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

    @model_validator(mode="after")
    def _proper(self) -> Self:
        zeros, poles = _degree("num", self.num), _degree("den", self.den)
        if zeros > poles:
            raise InvalidInput("num", f"has degree {zeros}, above the {poles} of den: the model is improper")
        return self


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

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        order = len(self.a)
        if not 1 <= order <= MAX_ORDER:
            raise InvalidInput("a", f"must have 1 to {MAX_ORDER} rows, not {order}")
        if any(len(row) != order for row in self.a):
            raise InvalidInput("a", f"must be square: each row needs {order} numbers")
        for field, vector in (("b", self.b), ("c", self.c)):
            if len(vector) != order:
                raise InvalidInput(field, f"needs one number for each row of a: {order}, not {len(vector)}")
            _degree(field, vector)
        return self


def _degree(field: str, coefficients: tuple[float, ...]) -> int:
    if not any(coefficients):
        raise InvalidInput(field, "needs a number that is not zero")
    degree = len(coefficients) - 1 - next(index for index, value in enumerate(coefficients) if value)
    if degree > MAX_ORDER:
        raise InvalidInput(field, f"has degree {degree}; the most is {MAX_ORDER}")
    return degree


LinearModel = Fopdt | Sopdt | Integrator | TransferFunction | StateSpace
Model = Annotated[LinearModel, Field(discriminator="type")]
