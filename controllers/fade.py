"""A difference that a bumpless transfer leaves behind, on its way to zero."""

import numpy as np


class Fade:
    """An offset that drains through `order` equal lags.

    A law that differences its input turns the corner of a single exponential into a spike one
    period after the transfer. Each further lag rounds one more derivative.
    """

    __slots__ = ("_left", "_life", "_stages", "_step", "pole", "value")

    def __init__(self, pole: float, order: int) -> None:
        """`pole` is the share that one lag keeps in each period."""
        self.pole = pole
        self._step = pole * np.linalg.inv(np.eye(order) - (1 - pole) * np.eye(order, k=-1))
        self._life = int((40 + 3 * order) / (1 - pole))  # Until nothing is left above rounding.
        self._stages = np.zeros(order)
        self.clear()

    def clear(self) -> None:
        self._stages[:] = 0
        self.value, self._left = 0.0, 0

    def add(self, amount: float) -> None:
        if amount:
            self._stages += amount
            self.value, self._left = float(self._stages[-1]), self._life

    def use_up(self, amount: float) -> float:
        """Take `amount` off the offset, as far as that brings it nearer to zero. Returns the rest."""
        if amount * self.value <= 0:
            return amount
        taken = min(amount, self.value, key=abs)
        self._stages *= 1 - taken / self.value
        self.value = float(self._stages[-1])
        return amount - taken

    def resume(self, other: "Fade") -> None:
        """Go on from where `other` is, at this fade's own pace."""
        self.clear()
        self.add(other.value)
        if len(self._stages) == len(other._stages):
            self._stages[:] = other._stages

    def advance(self) -> None:
        if self._left > 1:
            self._left -= 1
            self._stages = self._step.dot(self._stages)
            self.value = float(self._stages[-1])
        elif self._left:
            self.clear()
