"""A client's connection. A PLC acts on two things that asyncua does not pass on:
the channel's security, and which fields a written value came with.
"""

import asyncio
from typing import Any

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.ua_binary import Primitives, nodeid_from_binary, struct_from_binary

from plant_sim.security import Gate
from plant_sim.session import Session

_WRITE = ObjectIds.WriteRequest_Encoding_DefaultBinary
_OPENING = (
    ObjectIds.CreateSessionRequest_Encoding_DefaultBinary,
    ObjectIds.ActivateSessionRequest_Encoding_DefaultBinary,
)


class _Processor(UaProcessor):
    async def _process_message(self, typeid: ua.NodeId, requesthdr: Any, seqhdr: Any, body: Buffer) -> Any:
        if typeid.Identifier in _OPENING:
            # asyncua opens a session on a plain channel even when no endpoint offers one.
            gate, policy = self.iserver.user_manager, self._connection.security_policy
            assert isinstance(gate, Gate)
            gate.admit(policy.Mode, policy.peer_certificate)
        elif (
            typeid.Identifier == _WRITE
            and isinstance(self.session, Session)
            and self.session.config.strict_writes
        ):
            self.session.encodings = _encodings(body.copy())
        return await super()._process_message(typeid, requesthdr, seqhdr, body)  # type: ignore[no-untyped-call]


def _encodings(body: Buffer) -> list[int]:
    """Which fields each value of a Write has. Once decoded, no status and a Good one look the same."""
    masks = []
    for _ in range(Primitives.Int32.unpack(body)):
        nodeid_from_binary(body)
        Primitives.UInt32.unpack(body)
        Primitives.String.unpack(body)
        masks.append(body.copy(1).read(1)[0])
        struct_from_binary(ua.DataValue, body)
    return masks


class _Protocol(OPCUAProtocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.processor is not None:
            self.processor = _Processor(self.iserver, transport, self.limits)
            self.processor.set_policies(self.policies)  # type: ignore[no-untyped-call]


class Listener(BinaryServer):
    def _make_protocol(self) -> OPCUAProtocol:
        return _Protocol(self.iserver, self._policies, self.clients, self.closing_tasks, self.limits)
