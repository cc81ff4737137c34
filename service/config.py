"""The service's config file."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from controllers.spec import InvalidInput, Positive, Spec, nearest
from service.connection_config import ConnectionConfig
from service.history.settings import HistorySettings
from service.loop_config import LoopConfig
from service.modes import Mode
from service.store.database import parse_url
from service.text import Name, Text
from service.wiring import check_wiring


def split_listen(listen: str) -> tuple[str, int]:
    host, _, port = listen.rpartition(":")
    if not host or not (port.isascii() and port.isdigit()) or int(port) > 65535:
        raise ValueError(f"'{listen}' is not HOST:PORT, such as 127.0.0.1:8080")
    return host.strip("[]"), int(port)


def _listen(listen: str) -> str:
    split_listen(listen)
    return listen


def _database(url: str) -> str:
    parse_url(url)
    return url


class ServiceSettings(Spec):
    listen: Annotated[Text, AfterValidator(_listen)] = "127.0.0.1:8080"
    database: Annotated[Text, AfterValidator(_database)] = Field("sqlite:///imcd.db", repr=False)
    max_outage: Positive = 300.0
    tls_certificate: Text | None = None
    tls_key: Text | None = None
    history: HistorySettings = HistorySettings()

    @model_validator(mode="after")
    def _whole_tls(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_key is None):
            raise InvalidInput("tls_certificate", "and tls_key go together")
        return self


class Config(Spec):
    service: ServiceSettings = ServiceSettings()
    connections: dict[Name, ConnectionConfig]
    loops: dict[Name, LoopConfig] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.connections:
            raise InvalidInput("connections", "needs at least one, such as [connections.plc]")
        for name, loop in self.loops.items():
            self.check_connection(loop.connection, f"loops.{name}.connection")
        check_wiring(self.loops, self.connections)
        inners = {loop.inner for loop in self.loops.values()}
        for name, loop in self.loops.items():
            if loop.mode is Mode.CASCADE and name not in inners:
                raise InvalidInput(f"loops.{name}.mode", f'cascade needs a loop with inner = "{name}"')
        return self

    def check_connection(self, name: str, field: str) -> None:
        if name not in self.connections:
            raise InvalidInput(field, f"no connection is named '{name}'; {nearest(name, self.connections)}")
