"""A loop's two flags: `remote`, by which the PLC grants control, and `active`, by which imcd takes it."""

from service.control.custody import Cause, Obstacle
from service.control.tags import complaint, make_tag
from service.records import LoopRecord

WITHHELD = Obstacle(Cause.WITHHELD, "the PLC has the loop: its remote tag is false")


class Handshake:
    def __init__(self, record: LoopRecord) -> None:
        self.remote = make_tag(record, "remote")
        self.active = make_tag(record, "active")
        self.claim: bool | None = None  # what `active` should say; None leaves it as it is
        self.ours = False  # `active` is true, or may be, by our doing
        self._refusal: str | None = None

    def obstacle(self) -> Obstacle | None:
        if self.remote is None and self.active is None:
            return None
        if problem := complaint("remote", self.remote) or complaint("active", self.active) or self._refusal:
            return Obstacle(Cause.FAULT, problem)
        return WITHHELD if self.remote is not None and not self.remote.value else None

    @property
    def routine(self) -> bool:
        """Control is granted and taken, and `active` says so."""
        return self.obstacle() is None and (
            self.active is None or bool(self.claim and self.ours and self.active.value)
        )

    def inherit(self) -> None:
        """A claim that an earlier member of the group left is now ours to give back."""
        self.ours |= self.active is not None and self.active.value == 1

    def due(self) -> float | None:
        """The value to write to `active`, if any. A refused one is tried again, to learn when it is taken."""
        active = self.active
        if active is None or active.problem:
            return None
        self.ours |= bool(self.claim)
        if self.claim is not None and self.claim != bool(active.value):
            return float(self.claim)
        return active.value if self._refusal else None

    def wrote(self, value: float, error: str | None) -> None:
        self._refusal = error
        if error is None and self.active is not None:
            self.active.value, self.ours = value, bool(value)
