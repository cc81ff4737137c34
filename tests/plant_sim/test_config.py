import math
import re
import tomllib
from pathlib import Path

import pytest

from controllers.spec import InvalidInput
from plant_sim.config import SimConfig

MODEL = {"type": "fopdt", "gain": 1, "lag": 1}


def plant(**keys):
    return {"plants": {"A": {"model": MODEL, **keys}}}


def test_the_default_address_is_loopback():
    server = SimConfig.parse(plant()).server
    assert (server.url, server.namespace, server.period) == ("opc.tcp://127.0.0.1:4840", "urn:plant", 0.02)


def test_the_example_in_the_manual_is_valid():
    page = (Path(__file__).parents[2] / "docs/simulator.md").read_text(encoding="utf-8")
    config = SimConfig.parse(tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.S)[1]))
    assert config.plants["TIC101"].initial_pv == 80
    assert SimConfig.parse(config.plain()) == config


@pytest.mark.parametrize(
    ("data", "field", "cause"),
    [
        ({"server": {"url": "http://127.0.0.1:1"}}, "server.url", "opc.tcp://HOST:PORT"),
        ({"server": {"url": "opc.tcp://:4840"}}, "server.url", "opc.tcp://HOST:PORT"),
        ({"server": {"url": "opc.tcp://127.0.0.1"}}, "server.url", "port"),
        ({"server": {"url": "opc.tcp://127.0.0.1:70000"}}, "server.url", "65535"),
        ({"server": {"namespace": "a;b"}}, "server.namespace", "semicolons"),
        ({"server": {"namespace": "http://opcfoundation.org/UA/"}}, "server.namespace", "taken"),
        ({"server": {"period": 0}}, "server.period", "0.001"),
        ({"server": {"record": ""}}, "server.record", "file"),
        ({"plants": {"=A": {"model": MODEL}}}, "plants.=A", "letters"),
        ({"plants": {"A.PV": {"model": MODEL}}}, "plants.A.PV", "letters"),
        ({"plants": {"A": {}}}, "plants.A.model", "required"),
        (plant(nosie=1), "plants.A.nosie", "did you mean 'noise'"),
        (plant(noise=-1), "plants.A.noise", "0"),
        (plant(seed=1.5), "plants.A.seed", "whole number"),
        (plant(initial_pv=math.nan), "plants.A.initial_pv", "finite"),
        (plant(initial_output=1e39), "plants.A.initial_output", "Float"),
        (plant(model={**MODEL, "gain": 0}), "plants.A.model.gain", "zero"),
        (plant(model={**MODEL, "lag": 1e-300}), "plants.A.model", ""),
    ],
)
def test_bad_input_names_the_field_and_the_cause(data, field, cause):
    with pytest.raises(InvalidInput) as raised:
        SimConfig.parse(data)
    (problem,) = raised.value.problems
    assert problem.field.startswith(field)
    assert cause in problem.message
