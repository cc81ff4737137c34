import math

from pytest import approx

from tests.rig import MODEL, loop_table

ROUTE = "/loops/A/tuning"
RECKLESS = {"type": "pid", "kc": 20.0, "ti": 0.4}


async def test_present_and_proposed_follow_their_filters_and_nothing_changes(api):
    request = {"controller": {"filter_time": 0.5}, "setpoint_step": 2, "load_step": 1, "duration": 5}
    preview = (await api.post(f"{ROUTE}/preview", json=request)).raise_for_status().json()
    for side, filter_time in ("present", 0.25), ("proposed", 0.5):
        response = preview[side]["setpoint"]
        expected = [82 - 2 * math.exp(-max(time - 0.1, 0) / filter_time) for time in response["time"]]
        assert response["pv"] == approx(expected, abs=1e-6)
        assert preview[side]["tuning"]["controller"]["filter_time"] == filter_time
        assert preview[side]["load"]["pv"][-1] == approx(80, abs=0.01)
    assert preview["proposed"]["margins"]["ms"] < preview["present"]["margins"]["ms"]
    assert (await api.loop())["revision"] == preview["revision"] == 1


async def test_a_preview_shows_an_unstable_proposal_and_a_model_error(api):
    preview = (await api.post(f"{ROUTE}/preview", json={"controller": RECKLESS})).json()
    assert (preview["present"]["margins"]["stable"], preview["proposed"]["margins"]["stable"]) == (
        True,
        False,
    )
    preview = (await api.post(f"{ROUTE}/preview", json={"plant": MODEL | {"gain": 30}})).json()
    assert not preview["present"]["margins"]["stable"]
    assert (await api.post(f"{ROUTE}/preview", json={"model": {"delay": 1e9}})).status_code == 422


async def test_an_unstable_tuning_needs_force_and_the_audit_says_so(api):
    tuning = {"model": MODEL, "controller": RECKLESS}
    for answer in (
        await api.put(ROUTE, json=tuning),
        await api.put("/loops/A", json=loop_table(controller=RECKLESS)),
    ):
        assert (answer.status_code, "unstable" in answer.json()["detail"]) == (422, True)
    assert (await api.put(ROUTE, json=tuning, params={"force": True})).json()["revision"] == 2
    assert (await api.post(f"{ROUTE}/rollback")).is_success
    assert (await api.post(f"{ROUTE}/rollback")).status_code == 422
    assert (await api.post(f"{ROUTE}/rollback", json={"force": True})).is_success
    trail = (await api.get("/audit", params={"loop": "A"})).json()
    assert [entry["detail"].get("forced") for entry in trail] == [True, None, True, None]
