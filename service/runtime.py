"""Everything that runs against the plant: links, scan groups and their tasks. It never touches the store."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from service.config import Config
from service.control.controller import Controller
from service.control.custody import Custody
from service.control.loop import Loop
from service.control.structure import outlet_for, rank_cascades
from service.control.tags import complaint
from service.group.warrant import Warrant
from service.history.recorder import Recorder
from service.opcua.channel import Writers
from service.opcua.link import Link
from service.pulse import Pulse
from service.records import Event, LoopRecord
from service.scan import ScanGroup


class Runtime:
    def __init__(
        self, config: Config, report: Callable[[Event], None], loops: dict[str, Loop], recorder: Recorder
    ) -> None:
        """`loops` is empty, and is filled here for those who read it."""
        self.loops = loops
        self.links: dict[str, Link] = {}
        self.groups: dict[tuple[str, float], ScanGroup] = {}
        self.pulses: dict[str, Pulse] = {}
        self.observers: list[Callable[[ScanGroup], None]] = []  # of every scan; see ScanGroup
        self._config = config
        self._report, self._recorder = report, recorder
        self._writers: Writers = {}
        self._tasks: dict[Link | ScanGroup | Pulse, asyncio.Task[None]] = {}
        self._crash: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        for name in config.connections:
            self._link(name)

    def unready(self) -> list[str]:
        """What stands between the service and control. Empty when the plant is connected and scans run."""
        links = [f"connection {link.name}: {link.problem}" for link in self.links.values() if link.problem]
        now = time.monotonic()
        links = links or [problem for pulse in self.pulses.values() if (problem := pulse.problem(now))]
        return links or [
            group.problem(time.monotonic())
            or f"the {group.period:g} s scan of connection {group.connection} is not running"
            for group in self.groups.values()
            if not group.running
        ]

    def obstacle(self, loop: Loop) -> str | None:
        """Why nothing could be written for this loop right now."""
        unscanned = loop.snapshot.reason if loop.snapshot.time is None else None
        known = loop.obstacle.text if loop.obstacle else unscanned
        return self._group_of(loop).problem(time.monotonic()) or complaint("pv", loop.pv.tag) or known

    def add(self, record: LoopRecord, controller: Controller, outage: float = 0.0) -> Loop:
        """Start a loop that has been out of control for `outage` seconds."""
        definition = record.definition
        group = self._group(definition.connection, definition.period)
        custody = Custody(time.monotonic() - outage, self._config.service.max_outage, definition.period)
        loop = self.loops[record.name] = Loop(
            record, controller, outlet_for(record, group.loops.values(), self.loops), custody, self._report
        )
        group.add(loop)
        if definition.inner:
            rank_cascades(self.loops)
            for each in self.groups.values():
                each.order()
        return loop

    async def put(self, record: LoopRecord, controller: Controller) -> Loop:
        """Add a loop or replace one: in place if it can go on, so that it misses no scan."""
        if loop := self.loops.get(record.name):
            new, old = record.definition, loop.record.definition
            lost = any(tag.problem for tag in (*loop.tags, *loop.outlet.tags))
            if new.wired_like(old) and new.period == old.period and not lost:
                loop.reconfigure(record, controller)
                return loop
            await self._detach(loop)
        return self.add(record, controller)

    async def remove(self, name: str) -> None:
        await self._detach(self.loops.pop(name))

    async def wait(self) -> None:
        """Returns only by raising the error that ended a task: half a service must not look alive."""
        await asyncio.shield(self._crash)

    async def close(self) -> None:
        """Stop the scans, give the loops back to the PLC, and close the sessions. The outputs stay."""
        await self._end(ScanGroup, Pulse)
        with suppress(TimeoutError):
            async with asyncio.timeout(1):
                await asyncio.gather(
                    *(group.hand_back(group.loops.values()) for group in self.groups.values())
                )
        await self._end(Link)

    async def _end(self, *kinds: type) -> None:
        tasks = [task for owner, task in self._tasks.items() if isinstance(owner, kinds)]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _detach(self, loop: Loop) -> None:
        group = self._group_of(loop)
        await group.remove(loop)
        if not group.loops:
            del self.groups[group.connection, group.period]
            self._tasks[group].cancel()
            link = self.links[group.connection]
            link.release(group.channel)
            if link.config is None and not any(other == link.name for other, _ in self.groups):
                del self.links[link.name]

    def _group_of(self, loop: Loop) -> ScanGroup:
        return self.groups[loop.record.definition.connection, loop.period]

    def _group(self, connection: str, period: float) -> ScanGroup:
        if (connection, period) not in self.groups:
            channel = self._link(connection).channel(period)
            group = self.groups[connection, period] = ScanGroup(
                connection, channel, self.pulses.get(connection), self._recorder
            )
            group.observers, group.neighbours = self.observers, self.groups.values()
            self._start(group, group.run(len(self.groups) - 1))
        return self.groups[connection, period]

    def _link(self, name: str) -> Link:
        if name not in self.links:
            config = self._config.connections.get(name)
            link = self.links[name] = Link(name, config, self._writers, self._report)
            warrant = Warrant(self._config.service.lease) if config and self._config.service.group else None
            link.warrant = warrant
            self._start(link, link.run())
            if config and (config.heartbeat or config.plc_heartbeat):
                channel = link.channel(config.heartbeat_period)
                pulse = self.pulses[name] = Pulse(
                    name, config, channel, lambda: self._scanning(name), warrant
                )
                self._start(pulse, pulse.run())
        return self.links[name]

    def _scanning(self, connection: str) -> bool:
        groups = [group for group in self.groups.values() if group.connection == connection]
        return bool(groups) and all(group.on_time for group in groups)

    def _start(self, owner: Link | ScanGroup | Pulse, work: Coroutine[Any, Any, None]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            del self._tasks[owner]
            if not task.cancelled() and (error := task.exception()) and not self._crash.done():
                self._crash.set_exception(error)

        self._tasks[owner] = asyncio.create_task(work)
        self._tasks[owner].add_done_callback(ended)
