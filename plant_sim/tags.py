"""The tags of all plants: what a client's write does, and how a pv reaches the clients."""

import time
from collections.abc import Callable, Iterable
from datetime import UTC

from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AddressSpace, AttributeService
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.status_codes import StatusCodes

from plant_sim.live import LivePlant
from plant_sim.nodes import PlantNodes
from plant_sim.record import Row

_SERVER_ITSELF = User(role=UserRole.Admin)


class Tags(AttributeService):
    """Takes the place of asyncua's Write service, so that a write acts at once and not at the next tick."""

    def __init__(self, space: AddressSpace, namespace: int, on_writes: Callable[[list[Row]], None]) -> None:
        super().__init__(space)
        self._space, self._nodes, self._on_writes = space, PlantNodes(space, namespace), on_writes
        self._tags: dict[ua.NodeId, tuple[LivePlant, str]] = {}
        self._pv_nodes: dict[LivePlant, ua.NodeId] = {}
        self._shown: dict[LivePlant, float] = {}

    def add(self, plant: LivePlant) -> None:
        parent = self._nodes.add_object(plant.name)
        self._shown[plant] = plant.measure(time.monotonic())
        for tag, value in {"PV": self._shown[plant], **plant.inputs}.items():
            node = self._nodes.add_tag(parent, tag, value, writable=tag in plant.inputs)
            self._tags[node] = plant, tag
            if tag == "PV":
                self._pv_nodes[plant] = node

    async def update(self, plants: Iterable[LivePlant]) -> None:
        """Show a new reading of each plant's pv."""
        now, stamp = time.monotonic(), ua.DateTime.now(UTC)
        for plant in plants:
            if (pv := plant.measure(now)) != self._shown[plant]:
                self._shown[plant] = pv
                await self._show(self._pv_nodes[plant], pv, stamp)

    async def write(self, params: ua.WriteParameters, user: User = _SERVER_ITSELF) -> list[ua.StatusCode]:
        # The writes of one request share one moment, as they share one cycle of a PLC.
        now, stamp = time.monotonic(), ua.DateTime.now(UTC)
        results, rows = [], []
        for write in params.NodesToWrite:
            if write.NodeId not in self._space:
                results.append(ua.StatusCode(ua.UInt32(StatusCodes.BadNodeIdUnknown)))
            elif write.NodeId not in self._tags or write.AttributeId != AttributeIds.Value:
                results += await super().write(ua.WriteParameters([write]), user)
            else:
                plant, tag = self._tags[write.NodeId]
                pv, value = plant.true_pv(now), None
                status = _judge(write) if tag in plant.inputs else StatusCodes.BadNotWritable
                if status == StatusCodes.Good:
                    value = write.Value.Value.Value
                    plant.write(tag, value, now)
                    await self._show(write.NodeId, value, stamp)
                results.append(ua.StatusCode(ua.UInt32(status)))
                rows.append(Row(now, plant.name, tag, value, pv))
        if rows:
            self._on_writes(rows)
        return results

    async def _show(self, node: ua.NodeId, value: float, stamp: ua.DateTime) -> None:
        data = ua.DataValue(
            ua.Variant(value, ua.VariantType.Float), SourceTimestamp=stamp, ServerTimestamp=stamp
        )
        await self._space.write_attribute_value(node, AttributeIds.Value, data)


def _judge(write: ua.WriteValue) -> int:
    """The status of a write to an input. asyncua would take an array, and null the tag on a bad status."""
    variant, status = write.Value.Value, write.Value.StatusCode
    if write.IndexRange or (status is not None and not status.is_good()):
        return StatusCodes.BadWriteNotSupported
    if variant is None or variant.VariantType != ua.VariantType.Float or not isinstance(variant.Value, float):
        return StatusCodes.BadTypeMismatch
    return StatusCodes.Good
