"""Who holds a token. Known tokens keep working while the database is away."""

import asyncio
from contextlib import suppress

from service.errors import StoreUnavailable
from service.journal import Journal
from service.records import Origin
from service.store import tokens
from service.store.tokens import Holder, Role


class Access:
    def __init__(self, journal: Journal, admin_token: str | None) -> None:
        self._journal = journal
        admin = Holder(tokens.ENVIRONMENT_AUTHOR, Role.ADMIN)
        self._fixed = {tokens.digest(admin_token): admin} if admin_token else {}
        self._stored: dict[str, Holder] = {}
        self._loading = asyncio.Lock()

    @property
    def empty(self) -> bool:
        return not (self._fixed or self._stored)

    async def identify(self, secret: str) -> Holder | None:
        digest = tokens.digest(secret)
        if digest not in self._fixed and digest not in self._stored and self._journal.up:
            await self.refresh()  # `imcd token create` may have just made it
        return self._fixed.get(digest) or self._stored.get(digest)

    async def refresh(self) -> None:
        async with self._loading:
            with suppress(StoreUnavailable):
                self._stored = await self._journal.read(tokens.load)

    async def holders(self) -> list[Holder]:
        return list((await self._journal.read(tokens.load)).values())

    async def create(self, name: str, role: Role, origin: Origin) -> str:
        async with self._journal.lock:
            return await self._journal.write(lambda connection: tokens.create(connection, name, role, origin))

    async def revoke(self, name: str, origin: Origin) -> None:
        async with self._journal.lock:
            await self._journal.write(lambda connection: tokens.revoke(connection, name, origin))
        async with self._loading:
            self._stored = {digest: holder for digest, holder in self._stored.items() if holder.name != name}
