"""The route that reads the audit trail."""

import json
from datetime import datetime
from typing import Annotated, Any

from fastapi import APIRouter, Query, Response
from pydantic import BaseModel, Field

from api import spreadsheet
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


@router.get("/audit", response_model=list[AuditEntry], responses=spreadsheet.ALSO_CSV)
async def list_audit(
    service: TheService,
    _: Viewer,
    as_csv: spreadsheet.WantsCsv,
    loop: Annotated[Name | None, Query()] = None,
    limit: Limit = 100,
    before: Annotated[int | None, Query(ge=1, le=2**53, description="Only entries with a lower id.")] = None,
) -> Any:
    """Who changed what, when and why."""
    entries = await service.audit(loop, limit, before)
    if not as_csv:
        return entries
    text = spreadsheet.table([AuditEntry.model_fields, *map(_row, entries)])
    return Response(text, 200, spreadsheet.attachment("audit"), spreadsheet.MEDIA_TYPE)


def _row(entry: dict[str, Any]) -> list[object]:
    texts = [entry[key] for key in ("author", "action", "loop", "reason")] + [json.dumps(entry["detail"])]
    return [entry["id"], entry["time"].isoformat(), *map(spreadsheet.as_text, texts)]
