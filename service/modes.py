"""The modes of a loop."""

from enum import StrEnum

from controllers.spec import InvalidInput
from controllers.tuning import PimcSettings, Tuning


class Mode(StrEnum):
    """What an operator asks for."""

    MANUAL = "manual"
    AUTO = "auto"
    COMPENSATORY = "compensatory"


class ActualMode(StrEnum):
    """What the loop is doing."""

    MANUAL = "manual"
    AUTO = "auto"
    COMPENSATORY = "compensatory"
    HOLD = "hold"


def check_mode(mode: Mode | None, tuning: Tuning, field: str = "mode") -> None:
    if mode is Mode.COMPENSATORY and not isinstance(tuning.controller, PimcSettings):
        raise InvalidInput(field, f"compensatory mode needs a pimc controller, not {tuning.controller.type}")
