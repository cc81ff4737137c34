"""`imcd check`: what a config would do, and what is risky in it."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from controllers.preview import instability
from controllers.spec import InvalidInput
from imcd.failure import Failure
from imcd.files import load_service_config
from service.config import Config
from service.seeding import check_designs


def check_config(path: Path) -> Config:
    config = load_service_config(path)
    try:
        check_designs(config)
    except InvalidInput as error:
        raise Failure.in_file(path, error) from None
    for name, loop in config.loops.items():
        limits = f"{loop.output.low:g} to {loop.output.high:g}"
        print(f"{name}: {loop.controller.type} every {loop.period:g} s, writes {limits} to {loop.tags.out}")
    for warning in warnings(config):
        print(f"warning: {warning}")
    return config


def warnings(config: Config) -> Iterator[str]:
    judge = cache(instability)
    for name, loop in config.loops.items():
        if verdict := judge(loop.tuning, loop.period, loop.setpoint):
            yield f"loops.{name}.controller: {verdict}"
