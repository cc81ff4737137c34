"""Faults of the server and the network."""

import signal
import time

from pytest import approx

from tests.faults.site import MOST_WRITES_UNAWARE
from tests.rig import saying, until


async def test_server_killed(site):
    site.plant.kill()
    killed = time.monotonic()
    await site.api.wait(actual_mode="hold", quality="stale", reason=saying("connection plc"))
    await site.api.wait("U", actual_mode="shed")
    assert (await site.api.open("/readyz")).status_code == 503
    site.start_plant(initial_output=42.0)
    await site.plant.says("opc.tcp")
    await site.recovers()
    assert site.rows("A", since=killed)[0].value == approx(42)


async def test_server_frozen(site):
    await site.api.set("setpoint", 84)
    await site.driven("A", count=2)
    site.plant.popen.send_signal(signal.SIGSTOP)
    await site.api.wait(actual_mode="hold", reason=saying("did not answer"))
    frozen = time.monotonic()
    site.plant.popen.send_signal(signal.SIGCONT)
    await site.recovers()
    # One write may have waited in the server's buffer. imcd then starts from where the valve is.
    valve = site.rows("A", "VALVE")
    assert any(
        write.value == approx([row for row in valve if row.time < write.time][-1].value)
        for write in site.rows("A", since=frozen)[:2]
    )


async def test_server_restarted_with_shifted_namespaces(idle_site):
    site = idle_site
    site.loops["B"]["tags"] = {"pv": "ns=2;s=B.PV", "out": "ns=2;s=B.OUT"}
    await site.start()
    site.plant.kill()
    killed = time.monotonic()
    site.start_plant(namespaces_before=["urn:other"])
    await site.plant.says("opc.tcp")
    await site.api.wait("B", actual_mode="hold", reason=saying("no longer"))
    await site.recovers("A")
    assert not site.rows("B", since=killed)
    assert not [row for row in site.record() if row.plant.startswith("decoy:")]


async def test_server_not_running(site):
    since = await site.switch("FAULT.STATE", 3)
    await site.api.wait(actual_mode="hold", reason=saying("Suspended, not Running"))
    held = time.monotonic()
    await site.falls_back("A", since)
    assert len(site.rows("A", since=since)) <= MOST_WRITES_UNAWARE
    assert not site.rows("A", since=held)
    await site.switch("FAULT.STATE", 0)
    await site.recovers()


async def test_link_silent(site):
    await site.api.set("setpoint", 84)
    await site.driven("A", count=2)
    site.link.silence()
    since = time.monotonic()
    await site.api.wait(actual_mode="hold", reason=saying("did not answer"))
    await site.falls_back("A", since)
    await site.switch("A.LOAD", 2.0)
    # Once imcd tries a new connection it has dropped the old one, and the write that was waiting in it.
    await until(lambda: len(site.link.connections) > 1)
    last = site.rows("A")[-1]
    site.link.restore()
    await site.recovers()
    assert site.rows("A", since=last.time)[0].value == approx(last.value)
    await until(lambda: len(site.link.connections) == 1)


async def test_subscription_deleted(site):
    since = await site.switch("FAULT.DROP_SUBSCRIPTIONS", True)
    await site.api.wait(actual_mode="hold", quality="stale")
    assert len(site.rows("A", since=since)) <= MOST_WRITES_UNAWARE
    await site.recovers()


async def test_cpu_stopped(site):
    since = await site.switch("FAULT.CPU_STOP", True)
    await site.api.wait(actual_mode="hold", reason=saying("the PLC has stopped"))
    held = time.monotonic()
    await until(lambda: len(site.rows("", "Heartbeat", held)) >= 5)
    assert not site.rows("A", since=held)
    # 3 s of plc_heartbeat_timeout, at ten scans a second.
    assert len(site.rows("A", since=since)) <= 30 + MOST_WRITES_UNAWARE
    await site.switch("FAULT.CPU_STOP", False)
    await site.recovers()
