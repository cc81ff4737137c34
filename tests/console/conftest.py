from contextlib import AsyncExitStack

import pytest
from playwright.async_api import expect

from tests.api.served import served
from tests.console.browser import DESKTOP, chromium
from tests.rig import TOKEN, config_table, loop_table, plant_server, running

# Milliseconds. The first preview or fit starts a worker process, which is slow on a busy machine.
PATIENCE = 60_000
expect.set_options(timeout=PATIENCE)


@pytest.fixture
async def browser():
    async with chromium() as browser:
        yield browser


@pytest.fixture
async def web(browser, sqlite_url):
    """Loop A in auto and loop B in manual. Closing `web.plant` switches the plant off."""
    loops = {"A": loop_table(), "B": loop_table("B", mode="manual")}
    async with AsyncExitStack() as plant:
        server = await plant.enter_async_context(plant_server("AB"))
        async with running(config_table(server.url, sqlite_url, loops)) as api, served(api.service) as web:
            web.plant = plant
            await web.wait(actual_mode="auto")
            yield web


@pytest.fixture
async def page(browser, web):
    """Fails the test on a script's error, a breach of the page's policy, or a request to another host."""
    faults = []
    async with await browser.new_context(viewport=DESKTOP) as context:
        page = await context.new_page()
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda line: "Content Security Policy" in line.text and faults.append(line.text))
        page.on("request", lambda r: r.url.startswith((web.address, "data:")) or faults.append(r.url))
        yield page
    assert not faults


@pytest.fixture
def visit(web, page):
    async def visit(view="", token=TOKEN):
        await page.goto(f"{web.address}/#token={token}")
        await expect(page.locator(".pulse")).to_contain_text("Live")
        if view:
            await page.goto(f"{web.address}/#/{view}")

    return visit
