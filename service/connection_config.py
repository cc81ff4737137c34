"""One OPC UA connection as the config file describes it."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from controllers.spec import InvalidInput, Number, Positive, Spec
from service.address import Address, TagAddress
from service.text import Text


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


class ConnectionConfig(Spec):
    url: Annotated[Text, AfterValidator(_endpoint)]
    security: Literal["none"]
    timeout: Annotated[Number, Field(ge=0.1, le=60)] = 3.0
    heartbeat: TagAddress | None = None
    heartbeat_period: Annotated[Number, Field(ge=0.02, le=60)] = 0.2
    plc_heartbeat: TagAddress | None = None
    plc_heartbeat_timeout: Positive = 3.0

    @model_validator(mode="after")
    def _two_counters(self) -> Self:
        ours, theirs = self.heartbeat, self.plc_heartbeat
        if ours and theirs and Address.parse(ours) == Address.parse(theirs):
            raise InvalidInput("plc_heartbeat", "is the same tag as heartbeat")
        return self
