"""The latest step test of each loop."""

from typing import Any

import sqlalchemy as sa

from service.store.schema import step_tests

Report = dict[str, Any]


def save(connection: sa.Connection, name: str, report: Report, finished: bool) -> None:
    connection.execute(step_tests.delete().where(step_tests.c.loop == name))
    connection.execute(step_tests.insert(), {"loop": name, "finished": finished, "report": report})


def latest(connection: sa.Connection, name: str) -> Report | None:
    report: Report | None = connection.scalar(sa.select(step_tests.c.report).where(step_tests.c.loop == name))
    return report


def unfinished(connection: sa.Connection) -> dict[str, Report]:
    query = sa.select(step_tests).where(sa.not_(step_tests.c.finished))
    return {row.loop: row.report for row in connection.execute(query)}
