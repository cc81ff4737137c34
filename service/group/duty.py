"""Whether it is this process's turn to write in a scan, and under which epoch."""

from collections.abc import Iterable, Sequence

from service.control.loop import Loop
from service.opcua.channel import Channel
from service.pulse import Pulse
from service.tag import Tag


class Duty:
    def __init__(self, pulse: Pulse, channel: Channel) -> None:
        if pulse.warrant is None:
            raise ValueError("the connection is in no group")
        self.ours = False  # the loops are in this process's care
        self._begun = pulse.warrant.engaged  # so its loops are new, and had no part in an earlier outage
        self._stamped = 0
        self._warrant, self._channel = pulse.warrant, channel
        self._epoch = Tag(pulse.epoch_address, written=True) if pulse.epoch_address else None
        if self._epoch:
            self._epoch.shared = True
            channel.add([self._epoch])

    @property
    def unread(self) -> list[Tag]:
        return [self._epoch] if self._epoch and self._epoch.problem else []

    @property
    def problem(self) -> str | None:
        if (tag := self._epoch) and tag.problem:
            return f"epoch {tag.address} {tag.problem}"
        if tag and self._warrant.epoch > tag.number_type.high:
            return f"epoch {tag.address} is too small a type for epoch {self._warrant.epoch}"
        return None

    def judge(self, now: float, wall: float, loops: Iterable[Loop], link: str | None) -> bool:
        """Before the loops step. Whether this process may write."""
        warrant = self._warrant
        allowed = now <= warrant.until and not warrant.paused
        # A connection that the lease's holder cannot reach is its fault to report, and to time.
        was, self.ours = self.ours, allowed or bool(link and warrant.epoch and not warrant.paused)
        if self.ours and not was:
            outage = 0.0 if self._begun else warrant.outage if allowed else now - warrant.moved_at
            for loop in loops:
                loop.take_over(now, wall, outage)
        elif was and not self.ours:
            for loop in loops:
                loop.stand_by()
        self._begun = False
        return allowed

    async def write(self, writes: Sequence[tuple[Tag, float]]) -> list[str | None]:
        """The epoch goes first in the same request, so that a PLC can tell whose outputs follow."""
        epoch = self._warrant.epoch
        # A new epoch goes out even with no outputs, or the PLC would still believe the old one.
        due = writes or (self._warrant.engaged and epoch != self._stamped)
        if not due or self._epoch is None or self._epoch.problem:
            return await self._channel.write(writes)
        refusal, *errors = await self._channel.write([(self._epoch, epoch), *writes])
        self._stamped = self._stamped if refusal else epoch
        return [error or refusal for error in errors]
