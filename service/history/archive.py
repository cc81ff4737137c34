"""Moves samples from memory to the database in small batches, and removes what has expired."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from service.errors import StoreUnavailable
from service.history.recorder import Recorder, Ring
from service.history.settings import HistorySettings
from service.store import audit, history
from service.store.lane import Lane

log = logging.getLogger(__name__)

# Small enough that neither a scan nor a user's change waits noticeably for one batch.
BATCH_LOOPS = 100
BATCH_SAMPLES = 20_000
BLOCK_SAMPLES = 4096
BREATH = 0.03
TURN = 1.0
# Looking through every ring, and for what has expired, costs too much to do in every turn.
LONGEST_WAIT = 10.0


class Archive:
    def __init__(
        self,
        settings: HistorySettings,
        recorder: Recorder,
        lane: Lane,
        clock: Callable[[], float],
        written: int,
    ) -> None:
        self.lost = 0  # samples overwritten in memory before they could be stored
        self.paused = False  # on a standby, whose samples are not the record
        self._settings = settings
        self._recorder = recorder
        self._lane = lane
        self._clock = clock
        self.written = written
        self._epoch = time.time() - time.monotonic()
        self._sharers = 0
        self._due_at = -math.inf  # by when a ring may need saving

    async def run(self) -> None:
        failing = False
        while True:
            await asyncio.sleep(min(TURN, max(self._settings.save_interval, BREATH)))
            if not failing and self._clock() < self._due_at and len(self._recorder.loops) == self._sharers:
                continue
            if self.paused:
                await self._due(False)
                continue
            with suppress(StoreUnavailable):
                await self.prune()  # first, since it may be what makes room
            try:
                await self.save()
                failing = False
            except StoreUnavailable as error:
                if not failing:
                    log.warning("the history is kept in memory only: %s", error)
                failing = True

    async def save(self, everything: bool = False) -> None:
        due = await self._due(everything)
        while due:
            batch: list[tuple[Ring, history.Block]] = []
            size = 0
            while due and len(batch) < BATCH_LOOPS and size < BATCH_SAMPLES:
                name, ring = due.pop()
                self._count_lost(ring)
                block = history.Block(name, ring.saved, ring.read(ring.saved, BLOCK_SAMPLES))
                batch.append((ring, block))
                size += block.samples
            now, blocks = self._clock(), [block for _, block in batch]
            self.written = await self._lane.write(
                partial(history.append, blocks=blocks, clock=now, written=self.written)
            )
            for ring, block in batch:
                ring.saved, ring.saved_at = block.serial + block.samples, now
                if block.samples == BLOCK_SAMPLES and ring.saved < ring.next:
                    due.append((block.loop, ring))
            if not everything:
                await asyncio.sleep(BREATH)

    async def prune(self) -> None:
        settings = self._settings
        samples = partial(
            history.prune,
            clock=self._clock() - settings.retention,
            written=self.written - settings.database_mb * 1e6,
        )
        # A wall clock that has leapt ahead must not expire anything.
        now = min(time.time(), self._epoch + time.monotonic())
        before = datetime.fromtimestamp(max(now - settings.event_retention, 0), UTC)
        for prune in samples, partial(audit.prune, before=before, most=settings.max_events):
            for _ in range(10):
                if not await self._lane.write(prune):
                    break
                await asyncio.sleep(BREATH)

    async def _due(self, everything: bool) -> list[tuple[str, Ring]]:
        due = []
        now, interval, loops = self._clock(), self._settings.save_interval, self._recorder.loops
        reshared, self._sharers = len(loops) != self._sharers, len(loops)
        wait = min(LONGEST_WAIT, interval)
        for index, (name, ring) in enumerate(dict(self._recorder.rings).items(), 1):
            self._recorder.catch_up(name)
            if self.paused:
                ring.saved, ring.saved_at = ring.next, now
            unsaved, period = ring.next - ring.saved, loops[name].period if name in loops else math.inf
            half_full_in = (ring.capacity / 2 - unsaved) * period if 2 * unsaved < ring.capacity else 0
            due_in = 0 if everything else min(ring.saved_at + interval - now, half_full_in)
            # Tidying every ring in every turn would cost more than recording does.
            if due_in <= 0 or reshared or name not in loops or len(loops) <= BATCH_LOOPS:
                self._recorder.tidy(name)
                self._count_lost(ring)
            if unsaved and due_in <= 0:
                due.append((name, ring))
            wait = min(wait, due_in if due_in > 0 else ring.capacity / 2 * period)
            if index % BATCH_LOOPS == 0:
                await asyncio.sleep(0)
        self._due_at = now + wait
        return due

    def _count_lost(self, ring: Ring) -> None:
        if ring.saved < (oldest := ring.oldest):
            self.lost += oldest - ring.saved
            ring.saved = oldest
