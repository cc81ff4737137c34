"""The simulator in its own process, and what its record says of a client."""

import asyncio
import random
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from itertools import cycle, pairwise
from pathlib import Path

import tomli_w
from asyncua import Node, ua
from asyncua.common.subscription import DataChangeNotif

from benchmarks.scan.children import Child, free_port
from benchmarks.scan.clients import patient_client
from benchmarks.scan.process import OUTPUT, SETPOINT, model, names, node

_PROBES = 20
# A jump of the pv moves every client's output by at least as much; noise and settling by under half.
_JUMP = 5.0
_SETTLING_SCANS = 8
# The probes change a little more often than the rest, so that their changes fall all over the scan.
_PROBE_PERIOD = 0.87


@dataclass
class Seen:
    """A stretch of the record."""

    writes: dict[str, list[float]]  # when each output was written
    reactions: list[float]  # seconds from a jump of a pv to the write that answered it


class Plant:
    def __init__(self, child: Child, url: str, record: Path, loops: list[str], period: float) -> None:
        self.child, self.url, self.loops, self.period = child, url, loops, period
        self._record, self._read = record, 0
        self._jumps: dict[str, list[tuple[float, int]]] = defaultdict(list)
        self._pvs: dict[str, float] = {}

    def forget(self) -> None:
        """Leave the record so far unread."""
        self._read = self._record.stat().st_size

    async def controlled(self, client: Child) -> float:
        """Wait until every output has been written, and give the time at which the last one was."""
        first: dict[str, float] = {}

        async def all_written() -> bool:
            for moment, name, tag, _ in self._rows():
                if tag == "OUT":
                    first.setdefault(name, moment)
            return len(first) == len(self.loops)

        await client.until("write to every output", all_written)
        return max(first.values())

    @asynccontextmanager
    async def probed(self) -> AsyncIterator[None]:
        """Make a few pvs jump, at moments that have nothing to do with the scan."""
        probes = _probes(self.loops)
        gap = _SETTLING_SCANS * self.period / len(probes)
        async with patient_client(self.url) as client:
            subscription = await client.create_subscription(250, self)
            await subscription.subscribe_data_change([client.get_node(node(name, "PV")) for name in probes])
            spikes = [client.get_node(node(name, "FAULT.SPIKE")) for name in probes]

            async def jump() -> None:
                chance = random.Random(0)
                for size in cycle((_JUMP, 0.0)):
                    for spike in spikes:
                        await asyncio.sleep(gap * chance.uniform(1, 2))
                        await spike.write_value(size, ua.VariantType.Float)

            task = asyncio.create_task(jump())
            try:
                yield
            finally:
                if not task.cancel():
                    task.result()
            await client.write_values(spikes, [0.0] * len(spikes))

    def datachange_notification(self, pv: Node, value: float, data: DataChangeNotif) -> None:
        """Note a jump by the plant's own timestamp, moved to the record's clock."""
        name = str(pv.nodeid.Identifier).partition(".")[0]
        change, self._pvs[name] = value - self._pvs.get(name, value), value
        if abs(change) > _JUMP / 2:
            age = time.time() - data.monitored_item.Value.SourceTimestamp.timestamp()
            self._jumps[name].append((time.monotonic() - age, -1 if change > 0 else 1))

    def seen(self, start: float, end: float) -> Seen:
        probes = set(_probes(self.loops))
        writes, outputs = defaultdict(list), defaultdict(list)
        for moment, name, tag, value in self._rows():
            if start <= moment < end and tag == "OUT":
                writes[name].append(moment)
                if name in probes:
                    outputs[name].append(value)
        found = [
            each for name in probes for each in reactions(self._jumps[name], writes[name], outputs[name])
        ]
        return Seen({name: times for name, times in writes.items() if times}, found)

    def _rows(self) -> Iterator[tuple[float, str, str, float]]:
        """The accepted writes that have not been read yet."""
        with self._record.open("rb") as file:
            file.seek(self._read)
            for line in file:
                if not line.endswith(b"\n"):
                    return
                self._read += len(line)
                moment, name, tag, value, _ = line.decode().split(",")
                if value and moment != "time":
                    yield float(moment), name, tag, float(value)


def reactions(jumps: list[tuple[float, int]], times: list[float], outputs: list[float]) -> Iterator[float]:
    """For each jump, with the way that the output must go, the time until it went that way."""
    for (moment, way), (following, _) in pairwise([*jumps, (time.monotonic(), 0)]):
        # A jump ahead of the first write has no output to compare with.
        if first := bisect_right(times, moment):
            for index in range(first, bisect_right(times, following)):
                if (outputs[index] - outputs[index - 1]) * way > _JUMP / 2:
                    yield times[index] - moment
                    break


def _probes(loops: list[str]) -> list[str]:
    """Spread over the scan, and few enough to leave the simulator's cost alone."""
    return loops[:: max(len(loops) // _PROBES, 5)]


@asynccontextmanager
async def simulated(
    folder: Path, count: int, period: float, changes: int = 1, prefix: str = "L"
) -> AsyncIterator[Plant]:
    """`count` noisy plants, whose pvs change `changes` times a period."""
    url, loops = f"opc.tcp://127.0.0.1:{free_port()}", names(count, prefix)
    record, config = folder / f"{prefix}.csv", folder / f"{prefix}.toml"
    table = {"model": model(period), "initial_pv": SETPOINT, "initial_output": OUTPUT, "noise": 0.05}
    probe = table | {"faults": True, "period": _PROBE_PERIOD * period / changes}
    plants = dict.fromkeys(loops, table) | dict.fromkeys(_probes(loops), probe)
    server = {"url": url, "period": period / changes, "record": str(record)}
    config.write_text(tomli_w.dumps({"server": server, "plants": plants}))
    with Child(folder, f"simulator-{prefix}", "imcd", "sim", "--config", config) as child:

        async def listening() -> bool:
            return "simulating" in child.output

        await child.until("server", listening)
        yield Plant(child, url, record, loops, period)
