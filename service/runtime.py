"""Everything that runs against the plant: links, scan groups and their tasks. It never touches the store."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from typing import Any

from controllers.block import Block
from service.config import Config
from service.loop import Loop
from service.opcua.channel import Writers
from service.opcua.link import Link
from service.records import Event, LoopRecord
from service.scan import ScanGroup


class Runtime:
    def __init__(self, config: Config, report: Callable[[Event], None]) -> None:
        self.loops: dict[str, Loop] = {}
        self.links: dict[str, Link] = {}
        self.groups: dict[tuple[str, float], ScanGroup] = {}
        self._config = config
        self._report = report
        self._writers: Writers = {}
        self._tasks: dict[Link | ScanGroup, asyncio.Task[None]] = {}
        self._crash: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        for name in config.connections:
            self._link(name)

    def unready(self) -> list[str]:
        """What stands between the service and control. Empty when the plant is connected and scans run."""
        links = [f"connection {link.name}: {link.problem}" for link in self.links.values() if link.problem]
        return links or [
            f"the {group.period:g} s scan of connection {group.connection} has no live values"
            for group in self.groups.values()
            if not group.running
        ]

    def obstacle(self, loop: Loop) -> str | None:
        """Why nothing could be written for this loop right now."""
        group = self.groups[loop.record.definition.connection, loop.record.definition.period]
        return group.channel.problem(time.monotonic()) or loop.tag_problem()

    def put(self, record: LoopRecord, block: Block, outage: float = 0.0) -> Loop:
        """Add or replace a loop that has been out of control for `outage` seconds."""
        definition = record.definition
        if loop := self.loops.get(record.name):
            old = loop.record.definition
            if definition.wired_like(old) and definition.period == old.period and not self.obstacle(loop):
                loop.reconfigure(record, block)
                return loop
            self.remove(record.name)
        loop = self.loops[record.name] = Loop(
            record,
            block,
            last_good=time.monotonic() - outage,
            max_outage=self._config.service.max_outage,
            report=self._report,
        )
        key = definition.connection, definition.period
        if key not in self.groups:
            channel = self._link(definition.connection).channel(definition.period)
            group = self.groups[key] = ScanGroup(definition.connection, channel)
            self._start(group, group.run())
        self.groups[key].loops[record.name] = loop
        self.groups[key].channel.add(loop.tags)
        return loop

    def remove(self, name: str) -> None:
        loop = self.loops.pop(name)
        key = loop.record.definition.connection, loop.record.definition.period
        group = self.groups[key]
        del group.loops[name]
        group.channel.remove(loop.tags)
        if not group.loops:
            del self.groups[key]
            self._tasks[group].cancel()
            link = self.links[group.connection]
            link.release(group.channel)
            if link.config is None and not any(other == link.name for other, _ in self.groups):
                del self.links[link.name]

    async def wait(self) -> None:
        """Returns only by raising the error that ended a task: half a service must not look alive."""
        await asyncio.shield(self._crash)

    async def close(self) -> None:
        """Stop the scans, then close the sessions. The outputs stay where they are."""
        for kind in (ScanGroup, Link):
            tasks = [task for owner, task in self._tasks.items() if isinstance(owner, kind)]
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _link(self, name: str) -> Link:
        if name not in self.links:
            link = self.links[name] = Link(
                name, self._config.connections.get(name), self._writers, self._report
            )
            self._start(link, link.run())
        return self.links[name]

    def _start(self, owner: Link | ScanGroup, work: Coroutine[Any, Any, None]) -> None:
        def ended(task: asyncio.Task[None]) -> None:
            del self._tasks[owner]
            if not task.cancelled() and (error := task.exception()) and not self._crash.done():
                self._crash.set_exception(error)

        self._tasks[owner] = asyncio.create_task(work)
        self._tasks[owner].add_done_callback(ended)
