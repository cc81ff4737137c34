"""The processes that a run starts, and what they use."""

import asyncio
import os
import socket
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

TOKEN = "benchmark-admin-token"
_ROOT = Path(__file__).parents[2]
_PATIENCE = 180.0
_CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []


class Spoilt(Exception):
    """The run cannot go on."""


def keep_a_core_free() -> None:
    """For the client under test: a real plant and its users take their time on other machines."""
    if len(_CORES) > 1:
        os.sched_setaffinity(0, _CORES[:-1])


def stolen_seconds() -> float:
    """In a virtual machine: for how long the client's core has had work, and the host has not run it."""
    return float(getattr(psutil.cpu_times(percpu=True)[_CORES[-1] if _CORES else 0], "steal", 0))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


class Child:
    """`python -m MODULE ...` in `folder`. It is killed on leaving, with its own children."""

    def __init__(self, folder: Path, name: str, *arguments: object, measured: bool = False) -> None:
        self.name, self._log = name, folder / f"{name}.log"
        # None of the user's own imcd settings may lead the service to a real database.
        environment = {key: value for key, value in os.environ.items() if not key.startswith("IMCD_")}
        environment |= {"IMCD_ADMIN_TOKEN": TOKEN, "PYTHONPATH": str(_ROOT)}
        command = [sys.executable, "-m", *map(str, arguments)]
        self.started = time.monotonic()
        with self._log.open("w") as log:
            self.process = psutil.Popen(
                command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        if measured and len(_CORES) > 1:
            os.sched_setaffinity(self.process.pid, _CORES[-1:])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    @property
    def output(self) -> str:
        return self._log.read_text()

    def move_workers(self) -> None:
        """Off the core that they inherited, as the system would if it were free to."""
        for worker in self._family()[1:] if len(_CORES) > 1 else ():
            os.sched_setaffinity(worker.pid, _CORES[:-1])

    def cpu(self) -> dict[int, float]:
        """Seconds used so far by the process and by each of its children."""
        used = {}
        for process in self._family():
            with suppress(psutil.NoSuchProcess, OSError):
                used[process.pid] = _cpu_seconds(process)
        return used

    def megabytes(self) -> float:
        """Resident memory with the children's. Pages that they share count once for each."""
        total = 0
        for process in self._family():
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        return total / 1e6

    def check(self) -> None:
        if self.process.poll() is not None:
            raise Spoilt(f"{self.name} ended:\n{self.output[-2000:]}")

    async def until(self, what: str, condition: Callable[[], Awaitable[bool]], pause: float = 0.1) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not await condition():
            self.check()
            if time.monotonic() > deadline:
                raise Spoilt(f"{self.name}: no {what} after {_PATIENCE:g} s:\n{self.output[-2000:]}")
            await asyncio.sleep(pause)

    def _family(self) -> list[psutil.Process]:
        try:
            return [self.process, *self.process.children(recursive=True)]
        except psutil.NoSuchProcess:
            return []


def _cpu_seconds(process: psutil.Process) -> float:
    if sys.platform == "linux":
        # The id that clock_getcpuclockid(3) gives. psutil counts in 10 ms, three scans of 100 loops.
        return time.clock_gettime(~process.pid << 3 | 2)
    return float(sum(process.cpu_times()[:2]))
