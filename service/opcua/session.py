"""One OPC UA session, from connect to its first failure. A reconnect makes a new one."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.ua.uaerrors import BadTooManyOperations

from service.opcua.errors import LinkError, describe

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
