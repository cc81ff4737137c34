"""The latest step test of each loop."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.create_table(
        "step_tests",
        sa.Column("loop", sa.Text, primary_key=True),
        sa.Column("finished", sa.Boolean, nullable=False),
        sa.Column("report", sa.JSON, nullable=False),
    )
