"""Alembic migrations, applied at every start. A released one is never edited."""
