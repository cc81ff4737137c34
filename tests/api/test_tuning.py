import asyncio

from tests.rig import MODEL

ROUTE = "/loops/A/tuning"


async def test_what_get_gives_can_be_put_back(api):
    tuning = (await api.get(ROUTE)).json()
    assert tuning == {"revision": 1, "model": MODEL, "controller": {"type": "aimc", "filter_time": 0.25}}
    answer = await api.put(ROUTE, json=tuning)
    assert (answer.json(), answer.headers["etag"]) == (tuning | {"revision": 2}, '"2"')


async def test_patch_merges_and_null_removes(api):
    await api.patch(ROUTE, json={"controller": {"estimator_time": 2}, "model": {"gain": 3}})
    headers = {"Content-Type": "application/merge-patch+json"}
    answer = await api.patch(
        ROUTE, content='{"controller": {"estimator_time": null, "type": "imc"}}', headers=headers
    )
    assert answer.json()["model"] == MODEL | {"gain": 3}
    assert answer.json()["controller"] == {"type": "imc", "filter_time": 0.25, "filter_order": 1}


async def test_of_racing_retunes_with_one_etag_exactly_one_wins(api):
    headers = {"If-Match": (await api.get(ROUTE)).headers["etag"]}
    answers = await asyncio.gather(
        *(api.patch(ROUTE, json={"model": {"gain": gain}}, headers=headers) for gain in range(2, 8))
    )
    assert sorted(answer.status_code for answer in answers) == [200] + [412] * 5
    assert (await api.get(ROUTE)).json() == next(answer for answer in answers if answer.is_success).json()


async def test_rollback_is_a_new_revision(api):
    for gain in 2, 3:
        await api.patch(ROUTE, json={"model": {"gain": gain}})
    assert (await api.post(f"{ROUTE}/rollback")).json()["model"]["gain"] == 2
    assert (await api.post(f"{ROUTE}/rollback", json={"revision": 1})).json()["model"] == MODEL
    assert (await api.post(f"{ROUTE}/rollback", headers={"If-Match": '"1"'})).status_code == 412
    page = (await api.get(f"{ROUTE}/revisions", params={"limit": 2, "before": 5})).json()
    assert [(entry["revision"], entry["reason"]) for entry in page] == [(4, "back to revision 2"), (3, None)]
