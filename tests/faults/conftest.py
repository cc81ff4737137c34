import pytest

from tests.faults.site import Site


@pytest.fixture
async def idle_site(tmp_path):
    """Whatever the fault, no write is out of limits or to a wrong node, and nothing crashes."""
    async with Site(tmp_path) as site:
        yield site
    logs = "".join(log.read_text() for log in sorted(tmp_path.glob("serve-*.log")))
    print(logs)
    assert site.stray_writes() == ([], [])
    assert "Traceback" not in logs


@pytest.fixture
async def site(idle_site):
    await idle_site.start()
    return idle_site
