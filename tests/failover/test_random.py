"""Seeded random failovers, while changes keep arriving. IMCD_FAILOVERS sets how many, IMCD_SEED the seed."""

import asyncio
import itertools
import os
import random
import signal
import time
from contextlib import suppress

import httpx
import pytest

COUNT = int(os.environ.get("IMCD_FAILOVERS", 4))
KINDS = "kill", "freeze", "handover", "terminate", "cut"


async def keep_changing(pair, acknowledged):
    """Set points to either member in turn, each with its own number as the reason."""

    async def change(member, number):
        body = {"value": 80 + number % 100 / 100, "reason": str(number)}
        with suppress(httpx.TransportError):
            if (await member.api.put("/loops/A/setpoint", json=body, timeout=0.5)).is_success:
                acknowledged.append((str(number), body["value"]))

    for number in itertools.count():
        await change(pair.members[number % 2], number)
        await asyncio.sleep(0.05)


async def fail_over(pair, kind, active, epoch):
    """Seconds until the other member's first output."""
    started = time.monotonic()
    if kind == "handover":
        (await active.api.post("/group/handover")).raise_for_status()
    elif kind == "cut":
        active.to_plant.silence()
    else:
        active.send({"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "terminate": signal.SIGTERM}[kind])
    _, first = await pair.taken_over(epoch)
    if kind == "cut":
        await active.to_plant.cut()
        active.to_plant.restore()
    elif kind == "freeze":
        active.send(signal.SIGCONT)
    elif kind != "handover":
        await asyncio.to_thread(active.process.popen.wait, 60)
        active.launch()
    return first - started


@pytest.mark.timeout(120 + 60 * COUNT)
async def test_never_two_writers_and_no_acknowledged_change_lost(pair):
    chance, acknowledged, times = random.Random(int(os.environ.get("IMCD_SEED", 1))), [], {}
    active, standby = await pair.start()
    changes = asyncio.create_task(keep_changing(pair, acknowledged))
    for _ in range(COUNT):
        kind = chance.choice(KINDS)
        await asyncio.sleep(chance.random() * 0.3)  # at any phase of the scan, the lease and a change
        times.setdefault(kind, []).append(await fail_over(pair, kind, active, pair.epochs()[-1][1]))
        active, standby = await pair.settled()
        pair.check_one_writer()
    changes.cancel()
    await asyncio.wait([changes])

    trail = []
    while page := (await standby.api.get("/audit", params=_page(trail))).json():
        trail += page
    stored = [(entry["reason"], entry["detail"]["new"]) for entry in trail if entry["action"] == "setpoint"]
    assert len(acknowledged) > COUNT
    assert set(acknowledged) <= set(stored)
    # Each change starts from the one before it, so none was forgotten by the member that took over.
    changed = [entry["detail"] for entry in reversed(trail) if entry["action"] == "setpoint"]
    assert all(one["new"] == two["old"] for one, two in itertools.pairwise(changed))
    await pair.reaches((await active.api.loop())["setpoint"])
    print(f"{len(acknowledged)} changes acknowledged, last epoch {pair.epochs()[-1][1]}")
    for kind, seconds in times.items():
        print(f"{kind}: {len(seconds)} times, {min(seconds):.2f} to {max(seconds):.2f} s")


def _page(trail):
    return {"loop": "A", "limit": 1000} | ({"before": trail[-1]["id"]} if trail else {})
