"""Long work on the event loop, cut into slices between which a scan can run."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")


async def slices(items: Sequence[Item], size: int) -> AsyncIterator[Sequence[Item]]:
    """Choose `size` for about 0.3 ms of work: a scan that falls due waits for two slices of every job."""
    for start in range(0, len(items), size):
        yield items[start : start + size]
        await asyncio.sleep(0)
