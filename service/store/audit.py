"""The audit trail."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from service.records import Event
from service.store.schema import audit


def append(connection: sa.Connection, events: Iterable[Event]) -> None:
    rows = [{"action": e.action, "loop": e.loop, "detail": e.detail, **asdict(e.origin)} for e in events]
    if rows:
        connection.execute(audit.insert(), rows)


def search(
    connection: sa.Connection, loop: str | None, limit: int, before: int | None
) -> list[dict[str, Any]]:
    """Newest first."""
    query = sa.select(audit).order_by(audit.c.id.desc()).limit(limit)
    if loop is not None:
        query = query.where(audit.c.loop == loop)
    if before is not None:
        query = query.where(audit.c.id < sa.literal(before, sa.BigInteger))
    return [dict(row) for row in connection.execute(query).mappings()]
