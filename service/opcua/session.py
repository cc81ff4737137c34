"""One OPC UA session, from connect to its first failure. A reconnect makes a new one."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.ua.uaerrors import BadTooManyOperations, UaStatusCodeError

from service.connection_config import ConnectionConfig

Item = TypeVar("Item")
Result = TypeVar("Result")

# Small PLCs have few sessions, and one that we abandon stays until this runs out.
SESSION_TIMEOUT = 20.0
# Requests are encoded on the event loop, so even a server with no limits gets them in parts.
LARGEST_REQUEST = 1000
_LIMIT_NODES = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "monitor": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
}


class LinkError(Exception):
    """The session cannot go on."""


def describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "the server did not answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    if isinstance(error, UaStatusCodeError):
        return f"the server answered {ua.StatusCode(error.code).name}"
    return str(error) or type(error).__name__


def attribute(node: ua.NodeId, attribute_id: int = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute_id))


def content(data: ua.DataValue) -> Any:
    """The value, or None unless its status is good."""
    good = data.StatusCode is None or data.StatusCode.is_good()
    return data.Value.Value if good and data.Value is not None else None


class Session:
    def __init__(self, client: Client) -> None:
        self.client = client
        self.namespaces: list[str] = []
        self.failure: str | None = None
        self.peer: object = None  # the server's IP address and port
        self._limits = dict.fromkeys(_LIMIT_NODES, LARGEST_REQUEST)

    async def start(self) -> None:
        if (protocol := self.client.uaclient.protocol) and protocol.transport:
            self.peer = protocol.transport.get_extra_info("peername")
        await self.verify()
        limits = await self.read([attribute(_standard(node)) for node in _LIMIT_NODES.values()])
        for kind, data in zip(_LIMIT_NODES, limits, strict=True):
            self._limits[kind] = min(content(data) or LARGEST_REQUEST, self._limits[kind])

    async def verify(self) -> None:
        """Raise unless the server is running and every namespace index still means what it did."""
        nodes = ua.ObjectIds.Server_ServerStatus_State, ua.ObjectIds.Server_NamespaceArray
        state, namespaces = map(content, await self.read([attribute(_standard(node)) for node in nodes]))
        if state != ua.ServerState.Running:
            name = {known.value: known.name for known in ua.ServerState}.get(state, "unknown")
            raise LinkError(f"the server's state is {name}, not Running")
        if not namespaces or namespaces[: len(self.namespaces)] != self.namespaces:
            raise LinkError("the server's namespaces have moved")
        self.namespaces = namespaces

    async def read(self, nodes: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        async def send(part: list[ua.ReadValueId]) -> list[ua.DataValue]:
            neither = ua.TimestampsToReturn.Neither
            return await self.client.uaclient.read(
                ua.ReadParameters(TimestampsToReturn=neither, NodesToRead=part)
            )

        return await self.in_parts("read", nodes, send)

    async def write(self, values: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
        async def send(part: list[ua.WriteValue]) -> list[ua.StatusCode]:
            return await self.client.uaclient.write(ua.WriteParameters(NodesToWrite=part))

        return await self.in_parts("write", values, send)

    async def in_parts(
        self, kind: str, items: Sequence[Item], send: Callable[[list[Item]], Awaitable[list[Result]]]
    ) -> list[Result]:
        """Send within the server's operation limit, and halve one that it enforces but does not publish."""
        results: list[Result] = []
        while part := list(items[len(results) : len(results) + self._limits[kind]]):
            if self.failure:
                raise LinkError(self.failure)
            try:
                answers = await send(part)
            except BadTooManyOperations:
                if len(part) == 1:
                    raise
                self._limits[kind] = len(part) // 2
                continue
            if len(answers or ()) != len(part):
                raise LinkError(f"the server's answer to a {kind} request has the wrong length")
            results += answers
        return results

    def fail(self, error: BaseException) -> str:
        """End the session at the next check. Nothing more is read or written on it."""
        self.failure = self.failure or describe(error)
        return self.failure


def _standard(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


@asynccontextmanager
async def open_session(config: ConnectionConfig) -> AsyncIterator[Session]:
    # asyncua's own reconnect keeps node ids across a namespace shift and would write to another node.
    # Its watchdog gives up after one interval, so that is set long: the link has its own.
    client = Client(config.url, timeout=config.timeout, watchdog_intervall=3600, auto_reconnect=False)
    client.name = client.description = "imcd"
    client.application_uri = client.product_uri = "urn:imcd"
    client.session_timeout = int(SESSION_TIMEOUT * 1000)
    session = Session(client)

    async def lost(_: Exception) -> None:
        session.fail(LinkError("the server closed the connection"))

    client.connection_lost_callback = lost
    try:
        await client.connect()
        await session.start()
        yield session
    finally:
        session.fail(LinkError("the connection is closed"))
        await _close(client)


async def _close(client: Client) -> None:
    protocol, publishing = client.uaclient.protocol, client.uaclient._publish_task
    try:
        with suppress(Exception):
            async with asyncio.timeout(1):
                await client.disconnect()
    finally:
        # Abort, so that an output still in our send buffer can never arrive late.
        if protocol is not None and protocol.transport is not None:
            protocol.transport.abort()
        if publishing is not None:
            publishing.cancel()
            await asyncio.wait([publishing])
