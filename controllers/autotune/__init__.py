"""From a model to the tuning of each block, and P-IMC's own procedures."""

from controllers.autotune.advice import Advice, tune
from controllers.autotune.advisor import Diagnosis, diagnose
from controllers.autotune.goals import Goals
from controllers.autotune.step_reading import Reading, read_step

__all__ = ["Advice", "Diagnosis", "Goals", "Reading", "diagnose", "read_step", "tune"]
