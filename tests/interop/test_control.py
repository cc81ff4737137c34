"""Control through node-opcua, judged by the writes that it records."""

import csv
import signal
import time

import pytest
from asyncua import Client, ua
from pytest import approx

from tests.rig import loop_table, running, saying, until

ACQUISITIONS = pytest.mark.parametrize(
    "acquisition", [{}, {"acquisition": "poll"}], ids=["subscribe", "poll"]
)


@ACQUISITIONS
async def test_the_loop_tracks_and_rejects_a_load(node, acquisition):
    await node.start()
    async with running(node.config(**acquisition)) as api:
        await node.rests(80, 35)
        await api.set("setpoint", 83)
        await node.rests(83, 37)
        async with Client(node.url) as client:
            load = ua.NodeId("A.LOAD", await client.get_namespace_index("urn:plant"))
            await client.get_node(load).write_value(5.0, ua.VariantType.Float)
        await node.rests(83, 32)
    assert node.writes()[0].value == 35
    assert all(0 <= write.value <= 100 for write in node.writes())
    assert bool(node.requests("CreateMonitoredItems")) == (not acquisition)
    assert len(node.requests("CloseSession")) == len(node.requests("CreateSession"))


@ACQUISITIONS
async def test_it_reconnects_after_a_freeze_and_after_a_restart_with_shifted_namespaces(node, acquisition):
    await node.start()
    async with running(node.config(**acquisition)) as api:
        await node.rests(80, 35)
        node.process.popen.send_signal(signal.SIGSTOP)
        await api.wait(actual_mode="hold", reason=saying("did not answer"))
        node.process.popen.send_signal(signal.SIGCONT)
        await api.set("setpoint", 83)
        await node.rests(83, 37)

        node.process.kill()
        await api.wait(actual_mode="hold", reason=saying("refused"))
        restarted = time.monotonic()
        await node.start(decoys=["urn:other"], output=30)
        await until(lambda: node.writes(since=restarted))
        # From the plant's new output, and not from the old 37.
        assert node.writes(since=restarted)[0].value == approx(30, abs=1e-4)
        await node.rests(83, 37)
    assert not node.writes("decoy")


@ACQUISITIONS
async def test_250_loops_keep_within_operation_limits_of_100(node, acquisition):
    model = {"type": "fopdt", "gain": 1.5, "lag": 1.0, "delay": 0.25}
    tuning = {"period": 0.25, "model": model, "controller": {"type": "aimc", "filter_time": 0.8}}
    # Each has a set point of its own, so that an output sent to a neighbour shows.
    setpoints = {f"P{number}": 80 + 0.1 * number for number in range(250)}
    await node.start(plants=list(setpoints), model=model, limit=100)
    loops = {name: loop_table(name, setpoint=setpoint, **tuning) for name, setpoint in setpoints.items()}
    last = {}

    with (node.folder / "record.csv").open() as record:
        record.readline()

        def all_settled():
            last.update({row[1]: (float(row[4]), float(row[3])) for row in csv.reader(record) if row[4:]})
            return all(
                last.get(name) == approx((setpoint, 35 + (setpoint - 80) / 1.5), abs=0.03)
                for name, setpoint in setpoints.items()
            )

        async with running(node.config(loops, **acquisition)):
            await until(all_settled, 90)
    for kind in ("Read", "Write", *([] if acquisition else ["CreateMonitoredItems"])):
        assert max(request["items"] for request in node.requests(kind)) == 100
