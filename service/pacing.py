"""Working and waiting on the event loop, in steps between which a scan can run."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import suppress
from typing import TypeVar

Item = TypeVar("Item")


async def slices(items: Sequence[Item], size: int) -> AsyncIterator[Sequence[Item]]:
    """Choose `size` for about 0.3 ms of work: a scan that falls due waits for two slices of every job."""
    for start in range(0, len(items), size):
        yield items[start : start + size]
        await asyncio.sleep(0)


async def until(condition: Callable[[], bool], patience: float, pause: float = 0.002) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(patience):
            while not condition():  # noqa: ASYNC110
                await asyncio.sleep(pause)
    return condition()
