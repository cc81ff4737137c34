"""The rows of the failure table in docs/redundancy.md, judged by what the plant records."""

import asyncio
import signal
import time

import pytest
from pytest import approx

from tests.failover.pair import SPAN, crash
from tests.rig import until


async def follows(pair, member, setpoint, name="A"):
    async def taken():
        return (await member.api.put(f"/loops/{name}/setpoint", json={"value": setpoint})).is_success

    await until(taken)
    await pair.reaches(setpoint, name)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
async def test_the_active_member_dies(pair, number):
    active, standby = await pair.start()
    await follows(pair, active, 81, "U")
    retune = await active.api.patch("/loops/A/tuning", json={"controller": {"filter_time": 0.4}}, timeout=60)
    await active.api.set("setpoint", 82)
    died = active.send(number)

    _, first = await pair.taken_over(1)
    print(f"takeover {first - died:.2f} s, steps {pair.steps_at(first)}")
    assert first - died < 3
    assert max(pair.steps_at(first)) < 0.005 * SPAN
    assert (await standby.api.get("/loops/A/tuning")).json() == retune.json()
    await pair.reaches(82)
    await pair.reaches(81, "U")
    assert all(row.pv == approx(81, abs=1) for row in pair.rows("U", since=died))

    if number == signal.SIGSTOP:
        active.send(signal.SIGCONT)
    else:
        active.launch()
    assert await pair.settled() == (standby, active)
    assert all(row.value for row in pair.rows("A", "ACTIVE"))


async def test_the_database_is_stopped_and_started(pair, postgres):
    active, standby = await pair.start()
    since = time.monotonic()
    await asyncio.to_thread(crash, postgres)
    try:
        await pair.driven("A", count=50)
        assert (await active.api.put("/loops/A/setpoint", json={"value": 70})).status_code == 503
    finally:
        await asyncio.to_thread(postgres.ensure_postgres_running)
    await follows(pair, active, 81)
    assert await pair.settled() == (active, standby)
    assert {epoch for _, epoch in pair.epochs()} == {1}
    assert all(row.value for row in pair.rows("A", "DRIVER", since))


async def test_either_member_is_cut_off_from_the_database(pair):
    active, standby = await pair.start()
    for member in active, standby:
        member.to_database.silence()
        await pair.driven("A", count=50)
        member.to_database.restore()
        await follows(pair, active, 81 + (member is standby))
        assert await pair.settled() == (active, standby)
    assert {epoch for _, epoch in pair.epochs()} == {1}


@pytest.mark.parametrize("also_database", [False, True], ids=["alone", "and-from-the-database"])
async def test_the_active_member_is_cut_off_from_the_plant(pair, also_database):
    active, standby = await pair.start()
    relays = [active.to_plant, active.to_database][: 1 + also_database]
    for relay in relays:
        relay.silence()
    await pair.taken_over(1)
    await follows(pair, standby, 81)
    await active.api.wait(quality="stale")
    await active.to_plant.cut()  # TCP gives up on what it could not deliver
    for relay in relays:
        relay.restore()
        await pair.driven("A", count=20)
    assert await pair.settled() == (standby, active)


async def test_a_planned_handover_by_rest_and_by_sigterm(pair):
    active, standby = await pair.start()
    await active.api.set("mode", "manual", "B")
    del pair.loops["B"]
    assert (await active.api.post("/group/handover")).json()["member"] == standby.name
    _, first = await pair.taken_over(1)
    missed = [pair.missed_around(first)]
    assert await pair.settled() == (standby, active)

    refusal = await active.api.put("/loops/A/setpoint", json={"value": 70})
    assert (refusal.status_code, standby.listen in refusal.json()["detail"]) == (409, True)
    await follows(pair, standby, 81)

    assert await standby.process.stop() == 0
    _, first = await pair.taken_over(2)
    missed.append(pair.missed_around(first))
    print(f"missed scans {missed}")
    assert max(missed) <= 2
    assert max(pair.steps_at(first)) < 0.005 * SPAN
    await active.api.wait(actual_mode="auto", setpoint=81)
    await active.api.wait("B", actual_mode="manual", reason=None)
    assert all(row.value for name in "AB" for row in pair.rows(name, "ACTIVE"))

    # With nobody to hand over to, the PLC gets the loops back.
    assert await active.process.stop() == 0
    assert pair.rows("A", "ACTIVE")[-1].value == 0
