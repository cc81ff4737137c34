"""The latest that is known of one tag. The link fills it, and a loop reads it."""

import math
import struct
from dataclasses import dataclass
from enum import StrEnum

_SINGLE = struct.Struct("f")
_SINGLE_BITS = struct.Struct("i")


class Quality(StrEnum):
    GOOD = "good"
    UNCERTAIN = "uncertain"
    BAD = "bad"
    STALE = "stale"


@dataclass(frozen=True, slots=True)
class NumberType:
    """The numbers that a tag can hold."""

    name: str
    low: float
    high: float
    whole: bool = False

    def fit(self, value: float, low: float, high: float) -> float | None:
        """The nearest such number within low and high, if there is one: rounding must not cross a limit."""
        low, high = max(low, self.low), min(high, self.high)
        if low > high:
            return None
        value = min(max(value, low), high)
        if self.whole:
            value = float(min(max(round(value), math.ceil(low)), math.floor(high)))
        elif self is FLOAT:
            packed = _SINGLE.pack(value)
            value = _SINGLE.unpack(packed)[0]
            if not low <= value <= high:
                outward = (value < low) == (math.copysign(1, value) > 0)
                bits = _SINGLE_BITS.unpack(packed)[0] + (1 if outward else -1)
                value = _SINGLE.unpack(_SINGLE_BITS.pack(bits))[0]
        return value if low <= value <= high else None


FLOAT = NumberType("Float", -3.4028234663852886e38, 3.4028234663852886e38)
DOUBLE = NumberType("Double", -math.inf, math.inf)


class Tag:
    """`value` may be used only while `problem` is None."""

    __slots__ = ("address", "identity", "number_type", "problem", "quality", "value", "written")

    def __init__(self, address: str, identity: list[str] | None = None, *, written: bool = False) -> None:
        self.address = address
        self.written = written
        self.number_type = DOUBLE
        self.identity = identity  # namespace URI and browse name, as first found
        self.value = math.nan
        self.forget()

    def update(self, value: float) -> None:
        if math.isfinite(value):
            self.value = value
            self.quality = Quality.GOOD
            self.problem: str | None = None
        else:
            self.fail(f"is {value}")

    def fail(self, problem: str, quality: Quality = Quality.BAD) -> None:
        self.problem, self.quality = problem, quality

    def forget(self) -> None:
        self.fail("has no value yet", Quality.STALE)
