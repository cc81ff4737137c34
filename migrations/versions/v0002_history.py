"""History, the mark of the last commit, and setting aside a loop that is not valid."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "history",
        sa.Column("loop", sa.Text, primary_key=True),
        sa.Column("latest", sa.Double, primary_key=True),
        sa.Column("serial", sa.BigInteger, primary_key=True),
        sa.Column("earliest", sa.Double, nullable=False),
        sa.Column("samples", sa.Integer, primary_key=True),
        sa.Column("clock", sa.Double, nullable=False),
        sa.Column("written", sa.BigInteger, nullable=False),
        sa.Column("format", sa.Integer, nullable=False),
        sa.Column("data", sa.LargeBinary, nullable=False),
    )
    op.create_index("history_by_age", "history", ["clock"])
    last_commit = op.create_table("last_commit", sa.Column("mark", sa.Text, primary_key=True))
    op.bulk_insert(last_commit, [{"mark": ""}])
    op.create_index("audit_by_author", "audit", ["author", "id"])
    op.add_column("loops", sa.Column("invalid", sa.Text))
