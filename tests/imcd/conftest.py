import sys

import pytest

from imcd.cli import main


@pytest.fixture
def imcd(monkeypatch, capsys):
    """Runs a command in this process, and gives its exit status and all that it printed."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["imcd", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, "".join(capsys.readouterr())

    return run
