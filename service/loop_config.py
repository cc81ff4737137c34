"""One loop as a user describes it, in the config file or by REST."""

from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import Field, model_validator

from controllers.limits import OutputLimits
from controllers.spec import InvalidInput, Number, Spec
from controllers.tuning import Tuning
from service.address import Address, TagAddress
from service.modes import Mode, check_mode
from service.text import Name

# Far beyond any instrument, and far enough from overflow that a block's arithmetic stays finite.
ProcessValue = Annotated[Number, Field(ge=-1e18, le=1e18)]


class Tags(Spec):
    pv: TagAddress
    out: TagAddress

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if Address.parse(self.pv) == Address.parse(self.out):
            raise InvalidInput("out", "is the same tag as pv")
        return self


class LoopDefinition(Spec):
    """All of a loop but its tuning, mode and set point, which change while it runs."""

    connection: Name
    period: Annotated[Number, Field(ge=0.005, le=86400)]
    tags: Tags
    output: OutputLimits

    def wired_like(self, other: "LoopDefinition") -> bool:
        return (self.connection, self.tags) == (other.connection, other.tags)


class LoopConfig(Tuning, LoopDefinition):
    mode: Mode | None = None
    setpoint: ProcessValue | None = None

    @model_validator(mode="after")
    def _mode_fits(self) -> Self:
        check_mode(self.mode, self)
        return self

    @property
    def definition(self) -> LoopDefinition:
        return self.only(LoopDefinition)

    @property
    def tuning(self) -> Tuning:
        return self.only(Tuning)


def check_owners(loops: Mapping[str, LoopDefinition], servers: Mapping[str, str]) -> None:
    """Refuse two loops on one output. `servers` maps a connection to its URL, as two may share one."""
    owners: dict[tuple[str, Address], str] = {}
    for name, loop in loops.items():
        output = (servers.get(loop.connection, loop.connection), Address.parse(loop.tags.out))
        if (owner := owners.setdefault(output, name)) != name:
            raise InvalidInput(f"loops.{name}.tags.out", f"loop {owner} already writes {loop.tags.out}")
