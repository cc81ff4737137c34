"""Users' changes. Each is checked, then stored, then applied, so a refusal at any point alters nothing."""

import asyncio
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from controllers.spec import InvalidInput, nearest
from controllers.tuning import Tuning
from service.config import Config
from service.design import design, operating_pv
from service.errors import Conflict, NotFound, Outdated
from service.journal import Journal
from service.loop import Loop
from service.loop_config import LoopConfig, check_owners
from service.modes import Mode, check_mode
from service.records import Event, LoopRecord, Operation, Origin
from service.runtime import Runtime
from service.store import loops
from service.succession import replacement


class Commands:
    def __init__(self, config: Config, runtime: Runtime, journal: Journal) -> None:
        self._config = config
        self._runtime = runtime
        self._journal = journal
        # Engineers' changes take turns through their design, without keeping an operator's change waiting.
        self._designing = asyncio.Lock()

    def loop(self, name: str) -> Loop:
        if name not in self._runtime.loops:
            raise NotFound(f"no loop is named '{name}'; {nearest(name, self._runtime.loops)}")
        return self._runtime.loops[name]

    async def set_setpoint(self, name: str, value: float, origin: Origin) -> None:
        async with self._journal.lock:
            loop = self.loop(name)
            old = loop.record.operation
            event = Event(origin, "setpoint", name, {"old": old.setpoint, "new": value})
            await self._operate(name, replace(old, setpoint=value), event)
            loop.set_setpoint(value)

    async def set_mode(self, name: str, mode: Mode, origin: Origin) -> None:
        async with self._journal.lock:
            loop = self.loop(name)
            check_mode(mode, loop.record.tuning, "value")
            old = loop.record.operation
            event = Event(origin, "mode", name, {"old": old.mode.value, "new": mode.value})
            await self._operate(name, replace(old, mode=mode, note=None, held_since=None), event)
            loop.set_mode(mode, time.monotonic())

    async def set_output(self, name: str, value: float, origin: Origin) -> None:
        async with self._journal.lock:
            loop = self.loop(name)
            mode, limits = loop.record.operation.mode, loop.record.definition.output
            if not limits.low <= value <= limits.high:
                raise InvalidInput(
                    "value", f"must be within the output limits, {limits.low:g} to {limits.high:g}"
                )
            if mode is Mode.AUTO:
                raise Conflict(f"loop {name} is in {mode}; set the mode to manual first")
            if obstacle := self._runtime.obstacle(loop):
                raise Conflict(f"loop {name} cannot write now: {obstacle}")
            event = Event(origin, "output", name, {"old": loop.snapshot.output, "new": value})
            await self._operate(name, replace(loop.record.operation, note=None), event)
            loop.set_output(value)

    async def retune(
        self,
        name: str,
        edit: Callable[[Tuning], Tuning],
        origin: Origin,
        expected: Collection[int] | None,
        force: bool = False,
    ) -> LoopRecord:
        """`edit` makes the new tuning from the present one, whose revision must be among `expected`."""
        async with self._designing:
            loop = self._at_revision(name, expected)
            return await self._retune(loop, edit(loop.record.tuning), Event(origin, "retune", name), force)

    async def roll_back(
        self, name: str, revision: int | None, origin: Origin, expected: Collection[int] | None, force: bool
    ) -> LoopRecord:
        """Make an earlier tuning, by default the one before this, the newest revision."""
        async with self._designing:
            loop = self._at_revision(name, expected)
            last = loop.record.revision
            wanted = last - 1 if revision is None else revision
            if revision is None and 1 <= wanted < loop.record.first_revision:
                raise InvalidInput(
                    "revision", f"is required, since revision {wanted} was for an earlier loop"
                )
            if not 1 <= wanted <= last:
                raise InvalidInput("revision", f"there is no revision {wanted}; loop {name} has 1 to {last}")
            tuning = await self._journal.read(lambda connection: loops.tuning_at(connection, name, wanted))
            origin = origin.because(origin.reason or f"back to revision {wanted}")
            return await self._retune(
                loop, tuning, Event(origin, "rollback", name, {"restored": wanted}), force
            )

    async def put_loop(self, name: str, given: LoopConfig, origin: Origin, force: bool) -> bool:
        """Add or replace a loop. True if it is new."""
        async with self._designing:
            self._check_wiring(name, given)
            block, forced = await design(given.tuning, given.period, given.setpoint, force)
            last = await self._journal.read(lambda connection: loops.last_revision(connection, name))
            async with self._journal.lock:
                old = self._runtime.loops[name].record if name in self._runtime.loops else None
                record = replacement(name, old, given, last)
                detail = {"old": old and old.plain(), "new": record.plain(), **forced}
                event = Event(origin, "replace" if old else "add", name, detail)
                await self._journal.write(lambda connection: loops.save(connection, record, origin), event)
                loop, operation = self._runtime.put(record, block), record.operation
                loop.set_mode(operation.mode, time.monotonic(), operation.note)
                if operation.setpoint is not None:
                    loop.set_setpoint(operation.setpoint)
                return old is None

    async def remove_loop(self, name: str, origin: Origin) -> None:
        async with self._designing, self._journal.lock:
            event = Event(origin, "remove", name, {"old": self.loop(name).record.plain()})
            await self._journal.write(lambda connection: loops.remove(connection, name), event)
            self._runtime.remove(name)

    def _at_revision(self, name: str, expected: Collection[int] | None) -> Loop:
        loop = self.loop(name)
        if expected is not None and loop.record.revision not in expected:
            raise Outdated(f"If-Match: the tuning has changed, and is now at revision {loop.record.revision}")
        return loop

    async def _retune(self, loop: Loop, tuning: Tuning, event: Event, force: bool) -> LoopRecord:
        block, forced = await design(tuning, loop.record.definition.period, operating_pv(loop), force)
        async with self._journal.lock:
            old = loop.record
            check_mode(old.operation.mode, tuning, "controller.type")
            record = replace(old, tuning=tuning, revision=old.revision + 1)
            event.detail.update(
                revision=record.revision, old=old.tuning.plain(), new=tuning.plain(), **forced
            )
            await self._journal.write(lambda connection: loops.save(connection, record, event.origin), event)
            loop.reconfigure(record, block)
            return record

    async def _operate(self, name: str, operation: Operation, event: Event) -> None:
        await self._journal.write(
            lambda connection: loops.save_operations(connection, {name: operation}), event
        )

    def _check_wiring(self, name: str, given: LoopConfig) -> None:
        self._config.check_connection(given.connection, "connection")
        others = {
            other: loop.record.definition for other, loop in self._runtime.loops.items() if other != name
        }
        try:
            check_owners(others | {name: given}, self._config.servers)
        except InvalidInput as error:
            field, message = error.problems[0]
            raise InvalidInput(field.removeprefix(f"loops.{name}."), message) from None
