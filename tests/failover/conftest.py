import pytest

from tests.failover.pair import Pair


@pytest.fixture
async def pair(tmp_path, postgres_url):
    """Whatever the failure, there is one writer at a time, and nothing crashes."""
    async with Pair(tmp_path, postgres_url) as pair:
        yield pair
    logs = "".join(f"{log.name}\n{log.read_text()}" for log in sorted(tmp_path.glob("serve-*.log")))
    print(logs)
    pair.check_one_writer()
    assert "Traceback" not in logs
