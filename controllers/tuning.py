"""What a user types as `controller`, and the whole tuning of a loop. Times are seconds."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controllers.models import Model
from controllers.spec import Integer, InvalidInput, NonNegative, NonZero, Number, Positive, Spec
from controllers.transfer import decays, factor, pole_field


class AimcSettings(Spec):
    """Algorithmic IMC: for any linear model, stable or not."""

    type: Literal["aimc"] = "aimc"
    filter_time: Positive
    estimator_time: Positive | None = None


class ImcSettings(Spec):
    """Discrete IMC: for a stable model. A `filter_time` of 0 is state deadbeat."""

    type: Literal["imc"] = "imc"
    filter_time: NonNegative
    filter_order: Annotated[Integer, Field(ge=1, le=8)] = 1


class PimcSettings(Spec):
    """P-IMC: tuned from a step response, with no `model`."""

    type: Literal["pimc"] = "pimc"
    gain: Positive
    model_gain: NonZero
    model_delay: NonNegative
    settling_time: Positive
    feedback_gain: Number = 0.0
    alpha: Annotated[Number, Field(ge=0, le=1)] = 0.2
    gamma: Annotated[Number, Field(ge=0, le=1)] = 1.0
    settling_band: Annotated[Number, Field(ge=50, lt=100)] = 95.0
    order: Annotated[Integer, Field(ge=1, le=2)] = 2
    prefilter_time: NonNegative = 0.0

    @model_validator(mode="after")
    def _settles_after_the_delay(self) -> Self:
        if self.settling_time <= self.model_delay:
            raise InvalidInput(
                "settling_time",
                f"includes the dead time, so it must be above model_delay ({self.model_delay:g})",
            )
        return self


Settings = Annotated[AimcSettings | ImcSettings | PimcSettings, Field(discriminator="type")]


class Tuning(Spec):
    """A model and a controller that suit each other."""

    model: Model | None = None
    controller: Settings

    @model_validator(mode="after")
    def _model_suits_controller(self) -> Self:
        if self.model is None:
            if not isinstance(self.controller, PimcSettings):
                raise InvalidInput("model", f"is required by the {self.controller.type} controller")
            return self
        poles = factor(self.model).poles
        if isinstance(self.controller, ImcSettings) and not decays(poles).all():
            unstable = (poles.real > 0).any()
            kind = "unstable" if unstable else "integrating" if (poles == 0).any() else "undamped"
            field = "model.type" if self.model.type == "integrator" else pole_field(self.model, min)
            raise InvalidInput(field, f"the model is {kind}, and imc needs a stable one; use aimc")
        return self
