"""One control loop: its mode, its block and the output that it may write. No I/O and no clock."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from controllers.block import Block
from controllers.pimc import Pimc
from service.modes import ActualMode, Mode
from service.records import SERVICE_AUTHOR, Event, LoopRecord, Origin
from service.snapshot import BEFORE_FIRST_SCAN, Snapshot
from service.tag import Quality, Tag

log = logging.getLogger(__name__)

# Beyond this many missed slots, catching up would itself make the scan late: the block starts afresh.
MAX_CATCH_UP = 200


class Loop:
    """A scan calls `step`, then `wrote` if it returned an output, then `publish`.

    The commands (`set_*`, `reconfigure`) never wait, nor does `step`, so each lands whole between steps.
    """

    def __init__(
        self,
        record: LoopRecord,
        block: Block,
        *,
        last_good: float,
        max_outage: float,
        report: Callable[[Event], None],
    ) -> None:
        self.record = record
        tags, identities = record.definition.tags, record.operation.identities
        self.pv = Tag(tags.pv, identities.get(tags.pv))
        self.out = Tag(tags.out, identities.get(tags.out), written=True)
        self.snapshot = BEFORE_FIRST_SCAN
        self.follows = True  # the plant's output is not ours, or not known: read it before the next step
        self._block = block
        self._max_outage = max_outage
        self._report = report
        self._last_good = last_good
        self._warm = False  # the block has a state
        self._engaged: Mode | None = None
        self._applied = math.nan
        self._unrounded = math.nan  # rate limits act on this, so that a coarse tag cannot stall a ramp
        self._target: float | None = None  # the operator's output, or the compensated plant's input
        self._unsent = False  # no write has yet carried the operator's last output
        self._link: str | None = None
        self._hold: str | None = None
        self._refusal: str | None = None
        self._fault: str | None = None
        self._told = self.snapshot.reason

    @property
    def tags(self) -> tuple[Tag, ...]:
        return self.pv, self.out

    def set_setpoint(self, value: float) -> None:
        self._operate(setpoint=value)

    def set_mode(self, mode: Mode, now: float, note: str | None = None) -> None:
        if mode is not self.record.operation.mode:
            self.follows, self._target, self._engaged = True, None, None
        self._fault = self._refusal = None
        self._last_good = now
        self._operate(mode=mode, note=note, held_since=None)

    def set_output(self, value: float) -> None:
        self._target, self._unsent = value, True
        self._operate(note=None)

    def reconfigure(self, record: LoopRecord, block: Block) -> None:
        """Take a new tuning, or new limits. The tags and the period stay."""
        if self._warm:
            try:
                block.inherit(self._block)
            except Exception:
                log.exception("%s: the new block starts from rest", record.name)
                self._warm = False
        self.record = replace(record, operation=self.record.operation)
        self._block, self._fault = block, None

    def step(self, now: float, link: str | None, missed: int = 0) -> float | None:
        """The output to write, if any. `link` says why the tags cannot be trusted."""
        self._link = link
        self._hold = link or self.tag_problem()
        if self._hold:
            self._refusal = None
        outage = now - self._last_good - self.record.definition.period
        if outage > self._max_outage and self.record.operation.mode is not Mode.MANUAL:
            self._give_up(now, outage)
        try:
            self._track(missed)
            wanted = None if self._hold or self._fault else self._wanted()
            output = None if wanted is None else self._limit(wanted)
        except Exception as error:
            output = None
            self._trip(error)
        if output is None:
            self._let_go(self._hold or self._fault)
        return output

    def wrote(self, output: float, error: str | None) -> None:
        self._refusal = error
        if error is not None:
            self._let_go(error)
            return
        self._applied = self.out.value = output
        self._unsent = False
        self.follows = self._engaged is None or (self._engaged is Mode.MANUAL and self._target is None)

    def publish(self, now: float, wall: float) -> None:
        operation = self.record.operation
        # In manual a refused write stops nothing, as none is due: it is only shown.
        reason = self._hold or self._fault or (None if operation.mode is Mode.MANUAL else self._refusal)
        if reason is None:
            self._last_good = now
        quality = Quality.STALE if self._link else self.pv.quality
        known = not self._link and self.out.problem is None
        self.snapshot = Snapshot(
            wall,
            ActualMode.HOLD if reason else ActualMode(operation.mode),
            reason or self._refusal or operation.note,
            self.pv.value if quality is Quality.GOOD else None,
            self._applied if known else None,
            quality,
            self._block.disturbance if self._warm else None,
        )
        if (reason is None) != (operation.held_since is None):
            since = datetime.fromtimestamp(wall - (now - self._last_good), UTC)
            self._operate(held_since=since if reason else None)
        # Waiting for the link or a first value is news only if it interrupts control.
        waiting = self._link or Quality.STALE in (self.pv.quality, self.out.quality)
        if reason != self._told and not (waiting and self._told is not None):
            self._told = reason
            self._operate(identities={tag.address: tag.identity for tag in self.tags if tag.identity})
            self._tell("hold" if reason else "resume", reason, mode=operation.mode.value)

    def tag_problem(self) -> str | None:
        if self.pv.problem:
            return f"pv {self.pv.address} {self.pv.problem}"
        if self.out.problem:
            return f"out {self.out.address} {self.out.problem}"
        return None

    def _track(self, missed: int) -> None:
        """Tell the block what really happened, in every mode."""
        held = self._applied
        if self.follows and not self._link and self.out.problem is None:
            self._applied = self._unrounded = self.out.value
        # If the output moved while we could not see it, the block's past is wrong.
        if missed > MAX_CATCH_UP or (self.snapshot.output is None and held != self._applied):
            self._warm = False
        if self._warm:
            for _ in range(missed):
                self._block.observe(None, held)
            self._block.observe(None if self._link or self.pv.problem else self.pv.value, self._applied)
        elif not self._hold:
            self._block.reset(self.pv.value, self._applied)
            self._warm, self._engaged = True, None

    def _wanted(self) -> float | None:
        operation, block = self.record.operation, self._block
        setpoint = operation.setpoint
        if setpoint is None:
            self._operate(setpoint=(setpoint := self.pv.value))
            self._tell("setpoint", "the first good pv", old=None, new=setpoint)
        entering, self._engaged = self._engaged is not operation.mode, operation.mode
        if operation.mode is Mode.AUTO:
            if entering:
                block.engage(setpoint)
            return block.control(setpoint)
        if operation.mode is Mode.COMPENSATORY and isinstance(block, Pimc):
            start = block.engage_compensatory() if entering else math.nan
            if self._target is None:
                self._target = start
            return block.compensate(self._target)
        return self._target

    def _limit(self, wanted: float) -> float:
        if not math.isfinite(wanted):
            raise ArithmeticError(f"the output came out as {wanted}")
        definition = self.record.definition
        limits = definition.output
        self._unrounded = limits.apply(wanted, self._unrounded, definition.period)
        output = self.out.number_type.fit(self._unrounded, limits.low, limits.high)
        if output is None:
            raise ArithmeticError(f"no {self.out.number_type.name} lies within the output limits")
        if self._engaged is Mode.MANUAL and self._unrounded == min(max(wanted, limits.low), limits.high):
            self._target = None
        return output

    def _let_go(self, cause: str | None) -> None:
        """Follow the plant's output from here on, and never repeat an old one."""
        unfinished = self._unsent or self.record.operation.mode is Mode.MANUAL
        if cause and unfinished and self._target is not None:
            self._operate(note=(note := f"the output stopped short of {self._target:g}: {cause}"))
            self._tell("output_dropped", note, value=self._target)
        self.follows, self._engaged, self._target = True, None, None

    def _trip(self, error: Exception) -> None:
        """Stop writing until someone sets the mode or retunes. Manual needs no block, so it goes on."""
        self._warm = False
        if self._fault is None and self.record.operation.mode is not Mode.MANUAL:
            self._fault = f"controller fault: {error}; set the mode or retune to resume"
            log.error(
                "%s: %s", self.record.name, self._fault, exc_info=not isinstance(error, ArithmeticError)
            )

    def _give_up(self, now: float, outage: float) -> None:
        mode = self.record.operation.mode
        length = f"{outage:.0f} s" if math.isfinite(outage) else "unknown length (the clock went back)"
        note = (
            f"left {mode} after an outage of {length}, longer than max_outage ({self._max_outage:g} s); "
            "check the plant, then set the mode"
        )
        self.set_mode(Mode.MANUAL, now, note)
        self._tell("mode", note, old=mode.value, new=Mode.MANUAL.value)

    def _operate(self, **changes: Any) -> None:
        self.record = replace(self.record, operation=replace(self.record.operation, **changes))

    def _tell(self, action: str, reason: str | None, **detail: object) -> None:
        self._report(Event(Origin(SERVICE_AUTHOR, reason), action, self.record.name, detail))
