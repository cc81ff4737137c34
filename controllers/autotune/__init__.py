"""From a model to the tuning of each block, and P-IMC's own procedures."""

from controllers.autotune.advice import Advice, tune
from controllers.autotune.goals import Goals

__all__ = ["Advice", "Goals", "tune"]
