"""The one way from the event loop to the database."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Mapping
from typing import TypeVar

from sqlalchemy import Connection

from service.control.loop import Loop
from service.errors import StoreUnavailable
from service.records import Event, utc_now
from service.store import audit, loops
from service.store.database import Database

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# Events kept while the database is away; beyond this the oldest are in the log only.
BACKLOG = 50_000


class Journal:
    """Stores users' changes before they take effect, and what the scans report soon after it happens."""

    def __init__(self, database: Database) -> None:
        self.lock = asyncio.Lock()  # held from checking a change, through storing it, to applying it
        self.up = True
        self.pending = asyncio.Event()
        self.loops: Mapping[str, Loop] = {}
        self._database = database
        self._events: deque[Event] = deque(maxlen=BACKLOG)
        self._changed: set[str] = set()

    def report(self, event: Event) -> None:
        """Never waits, so a scan may call it."""
        self._events.append(event)
        if event.loop is not None:
            self._changed.add(event.loop)
        self.pending.set()
        subject = event.loop or f"connection {event.detail.get('connection')}"
        level = (
            logging.WARNING
            if event.action in ("hold", "shed", "alarm", "mode", "disconnect")
            else logging.INFO
        )
        log.log(level, "%s: %s", subject, ": ".join(filter(None, [event.action, event.origin.reason])))

    async def read(self, query: Callable[[Connection], Result]) -> Result:
        return await asyncio.to_thread(self._run, query, write=False)

    async def write(self, change: Callable[[Connection], Result], *events: Event) -> Result:
        """One transaction: what the scans have reported, then the change. The caller holds the lock."""
        self.pending.clear()
        reported, changed = list(self._events), self._changed
        self._events.clear()
        self._changed = set()
        # The present state and not the reported one, so that a late report cannot undo a user's change.
        operations = {name: self.loops[name].record.operation for name in changed if name in self.loops}

        def work(connection: Connection) -> Result:
            loops.save_operations(connection, operations)
            audit.append(connection, [*reported, *events])
            return change(connection)

        try:
            result = await asyncio.to_thread(self._run, work, write=True)
        except Exception as error:
            self._events = deque([*reported, *self._events], maxlen=BACKLOG)
            self._changed |= changed
            if isinstance(error, StoreUnavailable) and self.up:
                self.up = False
                log.error("%s; control goes on, and changes are refused", error)
            raise
        if not self.up:
            self.up = True
            log.info("the database is back")
        return result

    async def flush(self) -> None:
        """Store what was reported, and that the service is alive. A failure leaves it for the next time."""
        async with self.lock:
            now = utc_now()
            try:
                await self.write(lambda connection: loops.mark_alive(connection, now))
            except StoreUnavailable:
                return

    def _run(self, work: Callable[[Connection], Result], write: bool) -> Result:
        with self._database.transaction(write=write) as connection:
            return work(connection)
