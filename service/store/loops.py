"""Loops and their tuning revisions. Each function works inside the caller's transaction."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from service.loop_config import LoopConfig, LoopDefinition
from service.loop_tuning import LoopTuning
from service.modes import Mode
from service.records import LoopRecord, Operation, Origin
from service.store.schema import liveness, loops, revisions

_SERVICE = "default"


@dataclass(frozen=True)
class StoredLoop:
    record: LoopRecord
    seed: LoopConfig | None
    removed: bool


def load(connection: sa.Connection, name: str | None = None) -> dict[str, StoredLoop]:
    """All, or one, but none that is set aside. Raises ValueError for one that does not validate."""
    current = sa.and_(revisions.c.loop == loops.c.name, revisions.c.revision == loops.c.revision)
    query = sa.select(loops, revisions.c.tuning).join(revisions, current).order_by(loops.c.name)
    query = query.where(loops.c.invalid.is_(None), sa.true() if name is None else loops.c.name == name)
    stored = {}
    for row in connection.execute(query):
        operation = Operation(Mode(row.mode), row.setpoint, row.note, row.held_since, row.identities)
        definition, tuning = LoopDefinition.parse(row.definition), LoopTuning.parse(row.tuning)
        record = LoopRecord(row.name, definition, tuning, row.revision, operation, row.first_revision)
        stored[row.name] = StoredLoop(record, row.seed and LoopConfig.parse(row.seed), row.removed)
    return stored


def survey(connection: sa.Connection) -> tuple[dict[str, StoredLoop], dict[str, str]]:
    """Those that can be read, and the cause for each other one that has not been removed."""
    stored: dict[str, StoredLoop] = {}
    invalid = {}
    query = sa.select(loops.c.name, loops.c.removed, loops.c.invalid).order_by(loops.c.name)
    for name, removed, cause in connection.execute(query).all():
        try:
            stored |= load(connection, name)
        except ValueError as error:
            cause = str(error)
        if name not in stored and not removed:
            invalid[name] = cause or "its tuning is missing"
    return stored, invalid


def last_revision(connection: sa.Connection, name: str) -> int:
    """0 if no loop ever had this name."""
    return connection.scalar(sa.select(loops.c.revision).where(loops.c.name == name)) or 0


def save(connection: sa.Connection, record: LoopRecord, origin: Origin) -> None:
    """Store the loop, and its tuning as a revision if that number is new."""
    last = last_revision(connection, record.name)
    row = {"definition": record.definition.plain(), "revision": record.revision, "removed": False}
    row |= _columns(record.operation) | {"first_revision": record.first_revision, "invalid": None}
    if last:
        connection.execute(loops.update().where(loops.c.name == record.name), row)
    else:
        connection.execute(loops.insert(), {"name": record.name, **row})
    if record.revision != last:
        revision = {"loop": record.name, "revision": record.revision, "tuning": record.tuning.plain()}
        connection.execute(revisions.insert(), revision | asdict(origin))


def save_operations(connection: sa.Connection, operations: Mapping[str, Operation]) -> None:
    if rows := [{"loop": name, **_columns(operation)} for name, operation in operations.items()]:
        connection.execute(loops.update().where(loops.c.name == sa.bindparam("loop")), rows)


def all_to_manual(connection: sa.Connection, note: str) -> dict[str, str]:
    """Also those that are set aside. Returns the modes that they had."""
    modes = {row.name: row.mode for row in connection.execute(loops.select().where(~loops.c.removed))}
    connection.execute(loops.update(), {"mode": Mode.MANUAL.value, "note": note, "held_since": None})
    return modes


def save_seed(connection: sa.Connection, name: str, seed: LoopConfig | None) -> None:
    connection.execute(loops.update().where(loops.c.name == name), {"seed": seed and seed.plain()})


def remove(connection: sa.Connection, name: str) -> None:
    connection.execute(loops.update().where(loops.c.name == name), {"removed": True})


def list_revisions(
    connection: sa.Connection, name: str, limit: int, before: int | None
) -> list[dict[str, Any]]:
    """Newest first."""
    query = sa.select(revisions).where(revisions.c.loop == name).order_by(revisions.c.revision.desc())
    if before is not None:
        query = query.where(revisions.c.revision < before)
    return [
        {"revision": row.revision, "time": row.time, "author": row.author, "reason": row.reason, **row.tuning}
        for row in connection.execute(query.limit(limit))
    ]


def tuning_at(connection: sa.Connection, name: str, revision: int) -> LoopTuning:
    query = sa.select(revisions.c.tuning).where(revisions.c.loop == name, revisions.c.revision == revision)
    return LoopTuning.parse(connection.execute(query).scalar_one())


def last_alive(connection: sa.Connection) -> datetime | None:
    time: datetime | None = connection.scalar(sa.select(liveness.c.time).where(liveness.c.name == _SERVICE))
    return time


def mark_alive(connection: sa.Connection, time: datetime) -> None:
    if not connection.execute(liveness.update().where(liveness.c.name == _SERVICE), {"time": time}).rowcount:
        connection.execute(liveness.insert(), {"name": _SERVICE, "time": time})


def _columns(operation: Operation) -> dict[str, Any]:
    return asdict(operation) | {"mode": operation.mode.value}
