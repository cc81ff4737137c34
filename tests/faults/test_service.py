"""Faults of imcd's own process, and of its machine's clock."""

import signal
import time
from datetime import datetime

from pytest import approx

from tests.rig import saying, until


async def fallback_keeps_the_unstable_plant(site, since):
    """Left alone, a load of 1 would move it by e^(t/4) - 1: past 1 within 3 s, and on for ever."""
    loaded = await site.switch("U.LOAD", 1.0)
    taken = await site.falls_back("U", since)
    await until(lambda: site.rows("U", "VALVE", loaded + 5))
    assert all(row.pv == approx(80, abs=1) for row in site.rows("U", "VALVE", since))
    assert site.rows("U", "VALVE")[-1].value == approx(34, abs=0.3)
    return taken


async def takes_over_without_a_bump(site, since):
    await site.driven("U")
    taken = next(row.time for row in site.rows("U", "DRIVER", since) if row.value)
    valve = site.rows("U", "VALVE")
    before, after = [r for r in valve if r.time < taken][-1], next(r for r in valve if r.time > taken)
    assert after.value == approx(before.value, abs=0.15)
    await site.recovers("U")


async def test_imcd_killed(site):
    await site.api.set("setpoint", 82)
    site.service.kill()
    taken = await fallback_keeps_the_unstable_plant(site, time.monotonic())
    await site.start_service()
    await takes_over_without_a_bump(site, taken)
    await site.reaches(82)


async def test_imcd_frozen(site):
    site.service.popen.send_signal(signal.SIGSTOP)
    taken = await fallback_keeps_the_unstable_plant(site, time.monotonic())
    site.service.popen.send_signal(signal.SIGCONT)
    await takes_over_without_a_bump(site, taken)
    assert "imcd_scans_missed_total" in (metrics := (await site.api.open("/metrics")).text)
    assert float(metrics.partition("\nimcd_scans_missed_total")[2].split()[1]) >= 40


async def test_imcd_stopped_by_sigterm(site):
    await site.recovers()
    since = time.monotonic()
    assert await site.stop_service() == 0
    for name in site.loops:
        cleared = site.rows(name, "ACTIVE", since)[-1]
        assert cleared.value == 0
        assert await site.falls_back(name, since) <= cleared.time
        assert not site.rows(name, since=cleared.time)
    assert site.rows("A", "VALVE")[-1].value == approx(35 + 1 / 1.5, abs=0.1)
    await until(lambda: not site.link.connections)


async def test_wall_clock_stepped(site):
    for step, offset in (86400, 86400), (-2 * 86400, -86400):
        await site.step_clock(step)
        await site.api.wait(time=lambda shown, offset=offset: abs(epoch(shown) - time.time() - offset) < 60)
        since = time.monotonic()
        await site.recovers()
        # No burst of scans to catch up a day, and no day's wait for the next.
        assert len(site.rows("A", since=since)) <= (time.monotonic() - since) / 0.1 + 2
    assert [(await site.api.loop(name))["mode"] for name in site.loops] == ["auto"] * 3
    assert 'imcd_connects_total{connection="plc"} 1.0' in (await site.api.open("/metrics")).text


async def test_wall_clock_set_back_while_imcd_is_down(site):
    assert await site.stop_service() == 0
    (site.folder / "step").write_text("-3600")
    since = time.monotonic()
    await site.start_service()
    await site.api.wait(mode="manual", reason=saying("the clock went back"))
    await site.api.scans(5)
    assert not site.rows("A", since=since)
    await site.api.set("mode", "auto")
    await site.recovers()


def epoch(text):
    return datetime.fromisoformat(text).timestamp()
