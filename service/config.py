"""The service's config file."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from controllers.spec import InvalidInput, Number, Positive, Spec, nearest
from service.loop_config import LoopConfig, check_owners
from service.store.database import parse_url
from service.text import Name, Text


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


def _endpoint(url: str) -> str:
    if "@" in url:
        raise ValueError("must not hold a user or password, which would reach logs and replies")
    try:
        parts = urlsplit(url := url.strip())
        if parts.scheme == "opc.tcp" and parts.hostname and parts.port:
            return url
    except ValueError:
        pass
    raise ValueError(f"'{url}' is not an address with a port, such as opc.tcp://127.0.0.1:4840")


class ServiceSettings(Spec):
    listen: Annotated[Text, AfterValidator(_listen)] = "127.0.0.1:8080"
    database: Annotated[Text, AfterValidator(_database)] = Field("sqlite:///imcd.db", repr=False)
    max_outage: Positive = 300.0


class ConnectionConfig(Spec):
    url: Annotated[Text, AfterValidator(_endpoint)]
    security: Literal["none"]
    timeout: Annotated[Number, Field(ge=0.1, le=60)] = 3.0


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
        check_owners(self.loops, self.servers)
        return self

    @property
    def servers(self) -> dict[str, str]:
        return {name: connection.url.lower().rstrip("/") for name, connection in self.connections.items()}

    def check_connection(self, name: str, field: str) -> None:
        if name not in self.connections:
            raise InvalidInput(field, f"no connection is named '{name}'; {nearest(name, self.connections)}")
