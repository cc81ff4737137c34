"""What the store keeps, as plain values."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from controllers.tuning import Tuning
from service.loop_config import LoopDefinition
from service.modes import Mode

SERVICE_AUTHOR = "imcd"
FILE_AUTHOR = "config file"


def utc_now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True, slots=True)
class Operation:
    """How a loop is being run."""

    mode: Mode = Mode.MANUAL
    setpoint: float | None = None
    note: str | None = None  # why imcd, and no operator, put it in manual
    held_since: datetime | None = None


@dataclass(frozen=True, slots=True)
class LoopRecord:
    name: str
    definition: LoopDefinition
    tuning: Tuning
    revision: int
    operation: Operation

    def plain(self) -> dict[str, Any]:
        """The loop as a config file would give it."""
        operation = {"mode": self.operation.mode.value, "setpoint": self.operation.setpoint}
        return self.definition.plain() | self.tuning.plain() | operation


@dataclass(frozen=True, slots=True)
class Origin:
    """Who made a change, why and when."""

    author: str
    reason: str | None = None
    time: datetime = field(default_factory=utc_now)


@dataclass(frozen=True, slots=True)
class Event:
    """One line of the audit trail."""

    origin: Origin
    action: str
    loop: str | None = None
    detail: dict[str, Any] = field(default_factory=dict)
