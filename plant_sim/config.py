"""The simulator's configuration. Times are seconds."""

import re
from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, field_validator, model_validator

from controllers.models import Model
from controllers.spec import Integer, InvalidInput, NonNegative, Number, Problem, Spec
from plant_sim.plant import Plant

FLOAT_MAX = 3.4028234663852886e38
APPLICATION_URI = "urn:imcd:simulator"

# No dot, which parts a plant from its tag, and no first character that starts a spreadsheet's formula.
_NAME = re.compile(r"\w[\w-]{0,63}")


def _fits_float(value: float) -> float:
    if abs(value) > FLOAT_MAX:
        raise ValueError("is too large for a Float tag")
    return value


TagValue = Annotated[Number, AfterValidator(_fits_float)]
# An event loop keeps time to about a millisecond.
Period = Annotated[Number, Field(ge=0.001)]


class ServerConfig(Spec):
    url: str = "opc.tcp://127.0.0.1:4840"
    namespace: str = "urn:plant"
    period: Period = 0.02
    record: str | None = None

    @field_validator("url")
    @classmethod
    def _has_host_and_port(cls, url: str) -> str:
        try:
            parts = urlsplit(url)
            sound = parts.scheme == "opc.tcp" and parts.port is not None and "@" not in parts.netloc
            sound = sound and bool((parts.hostname or "").encode("idna"))
        except ValueError:
            sound = False
        if not sound or re.search(r"[\s\0]", url):
            raise ValueError("must be opc.tcp://HOST:PORT, with a port from 0 to 65535")
        return url

    @field_validator("namespace")
    @classmethod
    def _usable_in_node_ids(cls, namespace: str) -> str:
        if not re.fullmatch(r"[^;\s]+", namespace):
            raise ValueError("must be a URI without spaces or semicolons, such as urn:plant")
        if namespace in ("http://opcfoundation.org/UA/", APPLICATION_URI):
            raise ValueError("is taken by the server's own nodes")
        return namespace

    @field_validator("record")
    @classmethod
    def _names_a_file(cls, record: str | None) -> str | None:
        if record is not None and (not record or "\0" in record):
            raise ValueError("must be the name of a file")
        return record


class PlantConfig(Spec):
    model: Model
    initial_pv: TagValue | None = None
    initial_output: TagValue = 0.0
    noise: Annotated[NonNegative, AfterValidator(_fits_float)] = 0.0
    seed: Annotated[Integer, Field(ge=0)] | None = None
    period: Period | None = None

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        Plant(self.model, self.initial_pv, self.initial_output)
        return self


class SimConfig(Spec):
    server: ServerConfig = ServerConfig()
    plants: dict[str, PlantConfig] = Field(default_factory=dict)

    @field_validator("plants")
    @classmethod
    def _plain_names(cls, plants: dict[str, PlantConfig]) -> dict[str, PlantConfig]:
        rule = "a name has 1 to 64 letters, digits, '_' or '-', and does not start with '-'"
        if problems := [Problem(name, rule) for name in plants if not _NAME.fullmatch(name)]:
            raise InvalidInput.of(problems)
        return plants
