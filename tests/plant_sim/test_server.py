import asyncio
import csv
import errno
import logging
import math
import socket
import time
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

import pytest
from asyncua import Client, ua
from asyncua.common.subscription import Subscription

from controllers.spec import InvalidInput
from plant_sim.config import SimConfig
from plant_sim.dynamics import END_STOP
from plant_sim.live import LivePlant
from plant_sim.record import Record
from plant_sim.server import PlantServer

LAG = {"type": "fopdt", "gain": 2, "lag": 0.05, "delay": 0.033}
PLANTS = {
    "A": {"model": LAG, "initial_pv": 80, "initial_output": 35},
    "Wild": {"model": {"type": "sopdt", "gain": 1, "lag": -0.001, "lag2": 0.001}},
    "Noisy": {"model": LAG, "noise": 1},
    "Slow": {"model": LAG, "noise": 1, "period": 3600},
}


def simulator(**server):
    settings = {"url": "opc.tcp://127.0.0.1:0", "period": 0.005, **server}
    return PlantServer(SimConfig.parse({"server": settings, "plants": PLANTS}))


@asynccontextmanager
async def connected(**server):
    async with (
        simulator(**server) as running,
        Client(running.url, timeout=20, watchdog_intervall=20) as client,
    ):
        yield running, client


def tag(client, name):
    return client.get_node(ua.NodeId(name, 2))


async def write(client, name, value, kind=ua.VariantType.Float):
    await tag(client, name).write_value(ua.DataValue(ua.Variant(value, kind)))


async def reaches(client, name, value):
    async with asyncio.timeout(20):
        while await tag(client, name).read_value() != pytest.approx(value):  # noqa: ASYNC110
            await asyncio.sleep(0.005)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


async def test_a_client_finds_a_running_server_and_float_tags():
    async with connected(namespace="urn:mine") as (server, client):
        assert await client.get_namespace_index("urn:mine") == 2
        assert await client.nodes.server_state.read_value() == ua.ServerState.Running
        assert [point.EndpointUrl for point in await client.get_endpoints()] == [server.url]
        folder = await client.nodes.objects.get_child("2:A")
        assert await folder.get_parent() == client.nodes.objects
        found = {
            node.nodeid.Identifier: (
                await node.read_value(),
                await node.read_data_type_as_variant_type(),
                ua.AccessLevel.CurrentWrite in await node.get_user_access_level(),
            )
            for node in await folder.get_children()
        }
        kind = ua.VariantType.Float
        assert found == {"A.PV": (80, kind, False), "A.OUT": (35, kind, True), "A.LOAD": (0, kind, True)}
        assert await client.get_node("i=11707").read_value() == 10_000
        await client.load_data_type_definitions()


async def test_writes_act_on_arrival_and_the_record_follows_the_closed_form(tmp_path):
    record, before = tmp_path / "record.csv", time.monotonic()
    async with connected(record=str(record)) as (_, client):
        await write(client, "A.OUT", 36.0)
        time.sleep(0.05)  # noqa: ASYNC251 - a stalled simulator must lose no plant time
        await write(client, "A.LOAD", 0.5)
        for _ in range(10):
            await write(client, "A.OUT", 36.0)
        await reaches(client, "A.PV", 83)
        story = rows(record)
    assert list(story[0]) == ["time", "plant", "tag", "value", "pv"]
    expected = [("A", "OUT", "36.0"), ("A", "LOAD", "0.5")] + 10 * [("A", "OUT", "36.0")]
    assert [(row["plant"], row["tag"], row["value"]) for row in story] == expected
    times = [float(row["time"]) for row in story]
    assert before < times[0] < times[-1] < time.monotonic()

    def step(t):
        return 2 * -math.expm1(-max(0, t - 0.033) / 0.05)

    exact = [80 + step(t - times[0]) + 0.5 * step(t - times[1]) for t in times]
    assert [float(row["pv"]) for row in story] == pytest.approx(exact, abs=1e-6)


async def test_wrong_writes_are_refused_quietly_and_recorded(tmp_path, caplog):
    record = tmp_path / "record.csv"
    async with connected(record=str(record)) as (server, client):
        for value, kind in (1.0, "Double"), (1, "Int32"), ("=1", "String"), ([1.0], "Float"), (None, "Null"):
            with pytest.raises(ua.uaerrors.BadTypeMismatch):
                await write(client, "A.OUT", value, ua.VariantType[kind])
        with pytest.raises(ua.uaerrors.BadWriteNotSupported):
            await tag(client, "A.OUT").write_value(
                ua.DataValue(ua.Variant(1.0, ua.VariantType.Float), ua.StatusCode(ua.StatusCodes.Bad))
            )
        with pytest.raises(ua.uaerrors.BadNotWritable):
            await write(client, "A.PV", 1.0)
        with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
            await write(client, "B.OUT", 1.0)
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await tag(client, "A.PV").set_writable()
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.nodes.objects.add_folder(2, "Mine")
        admin = Client(server.url, timeout=20)
        admin.set_user("admin")
        with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
            await admin.connect()
        assert await client.read_values([tag(client, "A.PV"), tag(client, "A.OUT")]) == [80, 35]
    assert [(row["tag"], row["value"]) for row in rows(record)] == 6 * [("OUT", "")] + [("PV", "")]
    assert [r for r in caplog.records if r.name.startswith("asyncua.server")] == []


async def test_neither_nan_nor_a_runaway_stops_the_plants():
    async with connected() as (_, client):
        await write(client, "Wild.OUT", 1.0)
        await reaches(client, "Wild.PV", -END_STOP)
        await write(client, "A.LOAD", math.inf)
        await write(client, "A.OUT", math.nan)
        assert math.isnan(await tag(client, "A.OUT").read_value())
        await write(client, "A.OUT", 34.0)
        await reaches(client, "A.PV", 78)


async def test_a_fast_subscription_sees_each_plant_at_its_own_period():
    async with connected() as (_, client):
        seen = asyncio.Queue()

        class Handler:
            def datachange_notification(self, node, value, data):
                seen.put_nowait(node.nodeid.Identifier)

        asked = ua.CreateSubscriptionParameters(10, 10_000, 100, 0, True)
        subscription = Subscription(client.nodes.root.session, asked, Handler())
        assert (await subscription.init()).RevisedPublishingInterval == 10
        await subscription.subscribe_data_change([tag(client, "Slow.PV"), tag(client, "Noisy.PV")])
        async with asyncio.timeout(20):
            names = [await seen.get() for _ in range(20)]
        assert (names.count("Slow.PV"), names.count("Noisy.PV")) == (1, 19)


async def test_closing_with_clients_attached_frees_the_port_and_leaves_no_task(tmp_path, caplog):
    record, before = tmp_path / "record.csv", asyncio.all_tasks()
    async with simulator(record=str(record)) as server:
        client = Client(server.url, timeout=20, watchdog_intervall=20)
        await client.connect()
        await client.create_subscription(10, object())
        await write(client, "A.OUT", 1.0)
        silent, writer = await asyncio.open_connection("127.0.0.1", urlsplit(server.url).port)
        await write(client, "A.OUT", 2.0)
    left = [task.get_coro().cr_code.co_filename for task in asyncio.all_tasks() - before]
    assert [name for name in left if "client" not in name.rpartition("asyncua")[2]] == []
    assert await silent.read() == b""
    writer.close()
    await client.disconnect()
    async with connected(url=server.url, record=str(record)) as (_, client):
        await write(client, "A.OUT", 3.0)
    assert [row["value"] for row in rows(record)] == ["1.0", "2.0", "3.0"]
    assert [r for r in caplog.records if r.name.startswith("asyncua.server")] == []


async def test_a_port_in_use_is_a_clear_error(caplog):
    before = asyncio.all_tasks()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        url = f"opc.tcp://127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(OSError, match=f"server.url: cannot listen on {url}: .*in use") as raised:
            await simulator(url=url).__aenter__()
    assert raised.value.errno == errno.EADDRINUSE
    assert asyncio.all_tasks() == before
    assert [r for r in caplog.records if r.levelno >= logging.WARNING and r.name != "asyncio"] == []


async def test_a_record_that_cannot_be_used_is_a_clear_error_and_is_left_alone(tmp_path):
    with pytest.raises(OSError, match=r"server\.record: cannot write"):
        await simulator(record=str(tmp_path / "missing" / "record.csv")).__aenter__()
    other = tmp_path / "notes.csv"
    other.write_bytes(b"\xffmine")
    with pytest.raises(InvalidInput, match=r"server\.record: .* holds something else"):
        await simulator(record=str(other)).__aenter__()
    assert other.read_bytes() == b"\xffmine"


@pytest.mark.parametrize(("owner", "method"), [(LivePlant, "measure"), (Record, "add")])
async def test_wait_raises_what_stopped_the_simulation_or_the_record(owner, method, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("broken")

    async with connected(record=str(tmp_path / "record.csv")) as (server, client):
        monkeypatch.setattr(owner, method, fail)
        await write(client, "A.OUT", 1.0)
        with pytest.raises(OSError, match="broken"):
            await asyncio.wait_for(server.wait(), 20)
