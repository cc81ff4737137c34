"""Two warrants, one heartbeat and one lease, in simulated time, with every message delayed at random."""

import heapq
import itertools
import random

import pytest

from service.group.warrant import Warrant

SPAN = 1.5


class World:
    def __init__(self, seed):
        self.chance, self.now, self.count = random.Random(seed), 0.0, 0
        self.holder, self.epoch, self.expires = None, 0, 0.0
        self.warrants, self.writers = [Warrant(SPAN), Warrant(SPAN)], set()
        self._order = itertools.count()
        self._tasks = [
            (0, next(self._order), job(w)) for w in self.warrants for job in (self.pulse, self.lease)
        ]

    def delay(self, stall):
        return self.chance.uniform(0.5, 6) if self.chance.random() < stall else self.chance.uniform(0, 0.02)

    def pulse(self, warrant):
        while True:
            yield 0.2
            sent, count = self.now, warrant._count + 1
            beats = sent <= warrant.until
            yield self.delay(0.02)
            if beats:
                self.count = count
            seen = self.count
            yield self.delay(0.02)
            (warrant.beat if beats else warrant.saw)(seen, sent, self.now)

    def lease(self, warrant):
        while True:
            yield 0.2
            sent, take = self.now, warrant.is_quiet(SPAN) and not warrant.epoch
            yield self.delay(0.05)
            if take and self.expires <= self.now:
                self.holder, self.epoch = warrant, self.epoch + 1
            if ours := self.holder is warrant:
                self.expires = self.now + SPAN
            epoch = self.epoch
            yield self.delay(0.05)
            if ours:
                warrant.renewed(sent)
                if warrant.epoch != epoch:
                    warrant.grant(epoch, SPAN, None, self.now)
            elif warrant.epoch:
                warrant.revoke()

    def run(self, seconds):
        while self.now < seconds:
            self.now, _, task = heapq.heappop(self._tasks)
            heapq.heappush(self._tasks, (self.now + next(task), next(self._order), task))
            allowed = [warrant for warrant in self.warrants if self.now <= warrant.until]
            assert len(allowed) <= 1
            self.writers.update(warrant.epoch for warrant in allowed)


@pytest.mark.parametrize("seed", range(5))
def test_two_processes_are_never_allowed_to_write_at_once(seed):
    world = World(seed)
    world.run(3000)
    assert len(world.writers) > 10


def test_the_heartbeat_alone_keeps_the_right_to_write_until_it_lapses():
    warrant = Warrant(SPAN)
    warrant.renewed(0)
    warrant.grant(1, SPAN, final=7, now=0)
    warrant.saw(7, 0, 0.01)
    for beat in range(1, 100):
        warrant.beat(7 + beat, beat / 5, beat / 5 + 0.01)
    assert warrant.until == pytest.approx(19.8 + 1.2)
    warrant.beat(200, 20.9, 21.1)
    assert warrant.until == pytest.approx(21)
    warrant.renewed(30)
    assert (warrant.until, warrant.outage) == pytest.approx((31.2, 8.9))


def test_a_counter_that_was_not_watched_is_not_quiet():
    warrant = Warrant(SPAN)
    warrant.saw(7, 0, 0.01)
    warrant.saw(7, 51.2, 51.21)
    assert not warrant.is_quiet(SPAN)
