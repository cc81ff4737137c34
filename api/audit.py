"""The route that reads the audit trail."""

from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from api.dependencies import Limit, TheService, Viewer
from service.text import Name

router = APIRouter(tags=["audit"])


class AuditEntry(BaseModel):
    id: int
    time: datetime
    author: str = Field(
        description="A token's name, `config file`, or `imcd` for what the service did itself."
    )
    action: str = Field(examples=["setpoint"])
    loop: str | None
    reason: str | None
    detail: dict[str, Any] = Field(examples=[{"old": 50.0, "new": 55.0}])


@router.get("/audit", response_model=list[AuditEntry])
async def list_audit(
    service: TheService,
    _: Viewer,
    loop: Annotated[Name | None, Query()] = None,
    limit: Limit = 100,
    before: Annotated[int | None, Query(ge=1, le=2**53, description="Only entries with a lower id.")] = None,
) -> Any:
    """Who changed what, when and why."""
    return await service.audit(loop, limit, before)
