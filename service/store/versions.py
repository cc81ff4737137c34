"""Which migration a database stands at, and moving it on, inside the caller's transaction."""

from importlib.resources import files

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from service.errors import StoreUnavailable


def known() -> list[str]:
    """Newest first."""
    return [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]


def current(connection: Connection) -> str | None:
    """None if imcd has never used the database."""
    version = MigrationContext.configure(connection).get_current_revision()
    if version is not None and version not in known():
        raise StoreUnavailable(f"the database was written by a newer imcd (schema {version})")
    return version


def upgrade(connection: Connection, version: str = "head") -> None:
    current(connection)
    config = _config()
    config.attributes["connection"] = connection
    command.upgrade(config, version)


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    return config
