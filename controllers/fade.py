"""The differences that a bumpless transfer leaves behind, on their way to zero."""

import numpy as np


class Fade:
    """Offsets to the set point and the output. Each drains through `order` equal lags.

    A law that differences its input turns the corner of a single exponential into a spike one
    period after the transfer. Each further lag rounds one more derivative.
    """

    __slots__ = ("_left", "_life", "_stages", "_step", "output", "setpoint")

    def __init__(self, pole: float, order: int) -> None:
        """`pole` is the share that one lag keeps in each period."""
        self._step = pole * np.linalg.inv(np.eye(order) - (1 - pole) * np.eye(order, k=-1))
        self._life = int((40 + 3 * order) / (1 - pole))  # Until nothing is left above rounding.
        self._stages = np.zeros((order, 2))
        self.clear()

    def clear(self) -> None:
        self._stages[:] = 0
        self.setpoint, self.output, self._left = 0.0, 0.0, 0

    def add(self, setpoint: float = 0.0, output: float = 0.0) -> None:
        if setpoint or output:
            self._stages += setpoint, output
            self.setpoint, self.output = self._stages[-1].tolist()
            self._left = self._life

    def advance(self) -> None:
        if self._left > 1:
            self._left -= 1
            self._stages = self._step.dot(self._stages)
            self.setpoint, self.output = self._stages[-1].tolist()
        elif self._left:
            self.clear()
