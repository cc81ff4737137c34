"""A model of a process from a record of its input and pv."""

from controllers.identification.fit import Fit
from controllers.identification.procedure import identify
from controllers.identification.structures import ModelKind

__all__ = ["Fit", "ModelKind", "identify"]
