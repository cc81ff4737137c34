"""The README and the first-loop page, run as they are written, end with a loop in control."""

import csv
import json
import re

from asyncua import Client
from pytest import approx

from tests.manual.pages import README, ROOT, prose
from tests.manual.reader import Reader, check_setup
from tests.rig import Api, until


def signed_in(reader):
    """With the token that the terminal showed."""
    (token,) = re.findall(r"^[\w-]{32,}$", reader.output, re.M)
    return Api(reader.address, token)


async def test_the_readme(tmp_path):
    for command in re.findall(r"`((?:make|pip) [^`]+)`", prose(README)):
        check_setup(command)
    with Reader(tmp_path) as reader:
        (tmp_path / "examples").mkdir()
        for name in "examples/plant.toml", "examples/imcd.toml":
            (tmp_path / name).write_text(reader.localised((ROOT / name).read_text()))
        await reader.follow(README)
        async with signed_in(reader) as api:
            await api.wait("TIC101", actual_mode="auto", pv=approx(80, abs=0.5))


async def test_the_first_loop(tmp_path):
    with Reader(tmp_path) as reader:
        await reader.follow(ROOT / "docs/first-loop.md")
        assert "nsu=urn:plant;s=TIC101.OUT" in reader.output
        model = json.loads((tmp_path / "test.json").read_text())["proposal"]["fit"]["model"]
        with (tmp_path / "TIC101.csv").open(encoding="utf-8-sig") as history:
            assert max(float(row["output"] or 0) for row in csv.DictReader(history)) >= 40

        async with signed_in(reader) as api:
            assert (await api.get("/loops/TIC101/tuning")).json()["model"] == model
            await api.wait("TIC101", actual_mode="auto", pv=approx(82, abs=0.1))

        async with Client(reader.localised("opc.tcp://127.0.0.1:4840")) as plant:
            active = plant.get_node("ns=2;s=TIC101.ACTIVE")

            async def handed_back():
                return not await active.read_value()

            assert not await handed_back()
            await reader.type("kill -9 $IMCD")
            await until(handed_back)
