"""The service as every transport sees it: read snapshots, send commands."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from service.access import Access
from service.commands import Commands
from service.config import Config
from service.errors import StoreUnavailable
from service.journal import Journal
from service.records import SERVICE_AUTHOR, Event, Origin, utc_now
from service.runtime import Runtime
from service.seeding import Resumed, seed
from service.store import audit, loops
from service.store.database import Database

log = logging.getLogger(__name__)

# How stale the record of being alive, and the list of tokens, may get.
HOUSEKEEPING_INTERVAL = 1.0


class Service:
    def __init__(self, config: Config, database: Database, admin_token: str | None) -> None:
        self.config = config
        self.journal = Journal(database)
        self.runtime = Runtime(config, self.journal.report)
        self.journal.loops = self.runtime.loops
        self.commands = Commands(config, self.runtime, self.journal)
        self.access = Access(self.journal, admin_token)
        self.stopping = asyncio.Event()  # set first at shutdown, so that open streams can end
        self._closing = False
        self._housekeeping = asyncio.create_task(self._keep_house())

    async def revisions(self, name: str, limit: int, before: int | None) -> list[dict[str, Any]]:
        """Also of a loop that has been removed."""
        found = await self.journal.read(
            lambda connection: loops.list_revisions(connection, name, limit, before)
        )
        if not found:
            self.commands.loop(name)
        return found

    async def audit(self, loop: str | None, limit: int, before: int | None) -> list[dict[str, Any]]:
        return await self.journal.read(lambda connection: audit.search(connection, loop, limit, before))

    async def wait(self) -> None:
        """Returns only by raising the error that has broken the service."""
        runtime = asyncio.create_task(self.runtime.wait())
        try:
            done, _ = await asyncio.wait([runtime, self._housekeeping], return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            runtime.cancel()

    async def close(self) -> None:
        await self.runtime.close()
        self._closing = True
        self.journal.pending.set()
        await asyncio.wait([self._housekeeping])
        with suppress(StoreUnavailable):
            async with self.journal.lock:
                stop = Event(Origin(SERVICE_AUTHOR), "stop")
                await self.journal.write(lambda connection: loops.mark_alive(connection, utc_now()), stop)

    async def _keep_house(self) -> None:
        while not self._closing:
            await self.journal.flush()
            await self.access.refresh()
            await asyncio.sleep(0.05)  # gathers a burst of events into one transaction
            with suppress(TimeoutError):
                async with asyncio.timeout(HOUSEKEEPING_INTERVAL):
                    if not self._closing:
                        await self.journal.pending.wait()


@asynccontextmanager
async def run_service(config: Config, admin_token: str | None = None) -> AsyncIterator[Service]:
    """Controls the plant for as long as it is open. Raises InvalidInput or StoreUnavailable at the start."""
    database = Database(config.service.database)
    try:
        resumed = await asyncio.to_thread(_prepare, database, config)
        service = Service(config, database, admin_token)
        try:
            for loop in resumed:
                service.runtime.add(*loop)
            await service.access.refresh()
            if service.access.empty:
                log.warning("the API has no token: run `imcd token create`, or set IMCD_ADMIN_TOKEN")
            yield service
        finally:
            await service.close()
    finally:
        database.close()


def _prepare(database: Database, config: Config) -> list[Resumed]:
    try:
        database.claim()
        database.migrate()
        with database.transaction() as connection:
            resumed = seed(connection, config)
            audit.append(connection, [Event(Origin(SERVICE_AUTHOR), "start")])
    except StoreUnavailable as error:
        raise StoreUnavailable(f"{database}: {error}") from error
    return resumed
