"""Loops, tuning revisions, the audit trail, tokens and liveness."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    instant = sa.DateTime(timezone=True)
    op.create_table(
        "loops",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("definition", sa.JSON, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("mode", sa.Text, nullable=False),
        sa.Column("setpoint", sa.Double),
        sa.Column("note", sa.Text),
        sa.Column("held_since", instant),
        sa.Column("identities", sa.JSON, nullable=False),
        sa.Column("first_revision", sa.Integer, nullable=False),
        sa.Column("seed", sa.JSON),
        sa.Column("removed", sa.Boolean, nullable=False),
    )
    op.create_table(
        "revisions",
        sa.Column("loop", sa.Text, sa.ForeignKey("loops.name", name="revisions_loop_fkey"), primary_key=True),
        sa.Column("revision", sa.Integer, primary_key=True),
        sa.Column("tuning", sa.JSON, nullable=False),
        sa.Column("time", instant, nullable=False),
        sa.Column("author", sa.Text, nullable=False),
        sa.Column("reason", sa.Text),
    )
    op.create_table(
        "audit",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
        sa.Column("time", instant, nullable=False),
        sa.Column("author", sa.Text, nullable=False),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("loop", sa.Text),
        sa.Column("reason", sa.Text),
        sa.Column("detail", sa.JSON, nullable=False),
    )
    op.create_index("audit_by_loop", "audit", ["loop", "id"])
    op.create_table(
        "tokens",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("role", sa.Text, nullable=False),
        sa.Column("digest", sa.Text, nullable=False),
        sa.Column("created", instant, nullable=False),
    )
    op.create_table(
        "liveness",
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("time", instant, nullable=False),
    )
