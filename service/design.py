"""Designing and judging tunings for a running loop, off the scan's path."""

import asyncio
from collections.abc import Sequence

from controllers.block import Block
from controllers.blocks import build
from controllers.models import Model
from controllers.preview import Prediction, instability, preview
from controllers.spec import InvalidInput
from controllers.tuning import Tuning
from service.loop import Loop
from service.workers import QUICK


async def design(
    tuning: Tuning, period: float, pv: float | None, force: bool
) -> tuple[Block, dict[str, object]]:
    """The block, and what the audit trail must say if it is unstable and was forced."""
    block = await asyncio.to_thread(build, tuning, period)
    if (verdict := await QUICK.run(instability, tuning, period, pv)) is None:
        return block, {}
    if not force:
        raise InvalidInput("controller", f"{verdict.rstrip('.')}. To apply it all the same, send force=true")
    return block, {"forced": True, "instability": verdict}


async def predict(
    loop: Loop,
    tunings: Sequence[Tuning],
    plant: Model | None = None,
    setpoint_step: float | None = None,
    load_step: float | None = None,
    duration: float | None = None,
) -> list[Prediction]:
    """From rest at the loop's operating point, or at mid-range while the plant is out of sight."""
    definition, output = loop.record.definition, loop.snapshot.output
    limits = definition.output
    if output is None:
        output = (limits.low + limits.high) / 2
    return await QUICK.run(
        preview,
        tunings,
        definition.period,
        plant=plant,
        limits=limits,
        pv=operating_pv(loop) or 0.0,
        output=min(max(output, limits.low), limits.high),
        setpoint_step=setpoint_step,
        load_step=load_step,
        duration=duration,
    )


def operating_pv(loop: Loop) -> float | None:
    setpoint = loop.record.operation.setpoint
    return loop.snapshot.pv if setpoint is None else setpoint
