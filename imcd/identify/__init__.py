"""`imcd identify`: a model from recorded data."""

from imcd.identify.command import identify

__all__ = ["identify"]
