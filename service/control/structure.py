"""How loops are joined: by a shared output, or in cascade."""

from collections.abc import Iterable, Mapping

from service.control.actuator import Actuator
from service.control.cascade import Cascade
from service.control.loop import Loop
from service.control.outlet import Outlet
from service.records import LoopRecord


def outlet_for(record: LoopRecord, neighbours: Iterable[Loop], loops: Mapping[str, Loop]) -> Outlet:
    """`neighbours` are the loops of its scan group, and `loops` all of the service's."""
    definition = record.definition
    if definition.inner:
        return Cascade(definition.inner, loops)
    for other in neighbours if definition.select else ():
        if other.record.definition.tags.out == definition.tags.out:
            return other.outlet
    return Actuator(record)


def rank_cascades(loops: Mapping[str, Loop]) -> None:
    """Give each outer loop's outlet the number of loops below it."""
    cascades = {name: loop.outlet for name, loop in loops.items() if isinstance(loop.outlet, Cascade)}
    for cascade in cascades.values():
        cascade.depth, inner = 1, cascade.inner
        while inner in cascades:
            cascade.depth, inner = cascade.depth + 1, cascades[inner].inner
