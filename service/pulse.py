"""A connection's two heartbeats: imcd's, which the PLC watches, and the PLC's, which imcd watches."""

import asyncio
import math
import time
from collections.abc import Callable

from service.connection_config import ConnectionConfig
from service.group.warrant import Warrant
from service.opcua.channel import Channel
from service.pacing import wait_at_most
from service.tag import Tag

# What the smallest usual counter, an INT, can hold.
WRAP = 32767
# Seconds between reads of the heartbeat while a handover is under way.
WATCH = 0.01


class Pulse:
    def __init__(
        self,
        name: str,
        config: ConnectionConfig,
        channel: Channel,
        scanning: Callable[[], bool],
        warrant: Warrant | None = None,
    ) -> None:
        self.lapses = 0  # pauses in our heartbeat, in which the PLC may have taken the loops
        self._name, self._config, self._channel, self._scanning = name, config, channel, scanning
        self._ours = Tag(config.heartbeat, written=True, flag=True) if config.heartbeat else None
        self._theirs = Tag(config.plc_heartbeat, flag=True) if config.plc_heartbeat else None
        self.warrant = warrant  # in a group
        self.epoch_address = config.epoch
        self._hurry = asyncio.Event()
        self._refusal: str | None = None
        self._seen = math.nan
        self._changed_at = self._beat_at = -math.inf
        channel.add(tag for tag in (self._ours, self._theirs) if tag is not None)

    def problem(self, now: float) -> str | None:
        """Why the connection's loops must not run."""
        return self._unsound(now) or (self._refusal and f"connection {self._name}: {self._refusal}")

    def _unsound(self, now: float) -> str | None:
        if link := self._channel.problem(now):
            self._seen = math.nan
            return link
        ours, theirs, cause = self._ours, self._theirs, None
        if ours is not None and ours.problem:
            cause = f"heartbeat {ours.address} {ours.problem}"
        elif ours is not None and self.warrant and ours.number_type.high < 100:
            cause = f"heartbeat {ours.address} is a Boolean; a standby needs a counter to see it move"
        if theirs is not None and theirs.problem:
            cause, self._seen = f"plc_heartbeat {theirs.address} {theirs.problem}", math.nan
        elif theirs is not None:
            # A stopped CPU serves its last values, so after each connect only a change proves it alive.
            if theirs.value != self._seen:
                self._changed_at = -math.inf if math.isnan(self._seen) else now
                self._seen = theirs.value
            if now - self._changed_at > self._config.plc_heartbeat_timeout:
                cause = f"the PLC has stopped: plc_heartbeat {theirs.address} stands still"
        return cause and f"connection {self._name}: {cause}"

    def sees(self, now: float) -> bool:
        """Whether a member of a group could control on this connection."""
        heard = (
            self.warrant is not None and now - self.warrant.read_at < 3 * self._config.heartbeat_period + 0.4
        )
        # A refused heartbeat does not count: the server would refuse the next member too.
        return heard and self._unsound(now) is None

    def final_count(self) -> float:
        """For a handover: half a turn away, where the beats of the next few seconds will not get to."""
        return self._next(self._ours, half_turn=True) if self._ours else 0

    async def sign_off(self, count: float) -> None:
        if self._ours is not None and not self._ours.problem:
            await self._channel.write([(self._ours, count)])

    def hurry(self) -> None:
        self._hurry.set()

    def check_lapse(self, now: float) -> int:
        if self._ours is not None and now - self._beat_at > 3 * self._config.heartbeat_period:
            self.lapses += 1
        return self.lapses

    async def run(self) -> None:
        while True:
            started = time.monotonic()
            await self._channel.read([])  # when polling, this brings the PLC's counter
            self.problem(time.monotonic())
            if self._ours is not None:
                await self._beat(self._ours)
            expecting = self.warrant and self.warrant.expecting and not self._channel.problem(started)
            await wait_at_most(
                self._hurry,
                started + (WATCH if expecting else self._config.heartbeat_period) - time.monotonic(),
            )
            self._hurry.clear()

    async def _beat(self, tag: Tag) -> None:
        warrant, sent = self.warrant, time.monotonic()
        # While a member of a group does not beat, it watches whether another does.
        idle = warrant is not None and (sent > warrant.until or not self._scanning())
        if tag.problem or idle:
            await self._channel.read([tag])
        if tag.problem or self._channel.problem(now := time.monotonic()):
            return
        if warrant and idle:
            self._refusal = None
            warrant.saw(tag.value, sent, now)
        if not self._scanning() or (warrant and (now > warrant.until or warrant.paused)):
            return
        count = self._next(tag)
        sent = time.monotonic()
        (self._refusal,) = await self._channel.write([(tag, count)])
        if self._refusal is None:
            self.check_lapse(now := time.monotonic())
            if warrant:
                warrant.beat(count, sent, now)
            tag.value, self._beat_at = count, now

    @staticmethod
    def _next(tag: Tag, half_turn: bool = False) -> int:
        turn = int(min(tag.number_type.high, WRAP)) + 1
        return (math.floor(tag.value) + (turn // 2 if half_turn else 1)) % turn
