"""AIMC on `ode` models, and such a model's linearisation and response."""

from controllers.nonlinear.aimc import build_nonlinear
from controllers.nonlinear.process import OdeProcess, linearise
from controllers.nonlinear.system import SolveFailed

__all__ = ["OdeProcess", "SolveFailed", "build_nonlinear", "linearise"]
