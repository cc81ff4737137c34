"""Slow maths runs in another process: in a thread it would hold the interpreter while a scan is due."""

import asyncio
import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from importlib import import_module
from typing import ParamSpec, TypeVar

from service.errors import Busy

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Worker:
    """One process, started when first needed, that takes jobs in turn. It ends with its parent."""

    def __init__(self, queue: int) -> None:
        self._queue = queue
        self._waiting = 0
        self._pool: ProcessPoolExecutor | None = None
        self._starting = threading.Lock()

    def start(self, *modules: str) -> ProcessPoolExecutor:
        """Blocks while the process is made."""
        with self._starting:
            if self._pool is None:
                # Not fork, which would share the sockets and the database's locks.
                pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare, modules)
                pool.submit(int)
                self._pool = pool
            return self._pool

    async def run(
        self, job: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        if self._waiting >= self._queue:
            raise Busy(f"{self._queue} calculations are already waiting; try again shortly")
        self._waiting += 1
        work = partial(job, *args, **kwargs)
        try:
            try:
                future = (self._pool or await asyncio.to_thread(self.start)).submit(work)
            except BrokenProcessPool:  # it was ended before this job
                self._pool = None
                future = (await asyncio.to_thread(self.start)).submit(work)
            return await asyncio.wrap_future(future)
        except BrokenProcessPool:
            raise Busy("the calculation's process was ended; try again") from None
        finally:
            self._waiting -= 1


def _prepare(*modules: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(5)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()
    for module in modules:
        import_module(module)
    gc.freeze()
    gc.enable()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(0)


# For jobs of a second at most.
QUICK = Worker(queue=16)
# For fitting and tuning, which may take half a minute.
HEAVY = Worker(queue=4)


def end_workers() -> None:
    """At a stop. Otherwise the process would linger until their jobs, or their imports, are done."""
    for child in multiprocessing.active_children():
        child.kill()
