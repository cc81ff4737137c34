"""Debian's Chromium, driven by Playwright. IMCD_CHROMIUM names another."""

import os
import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright

DESKTOP, TABLET = {"width": 1360, "height": 860}, {"width": 820, "height": 1100}


@asynccontextmanager
async def chromium():
    path = os.environ.get("IMCD_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    assert path, "install Chromium (apt-get install chromium), or set IMCD_CHROMIUM"
    async with async_playwright() as playwright:
        options = ["--no-proxy-server", "--disable-gpu"]
        async with await playwright.chromium.launch(executable_path=path, args=options) as browser:
            yield browser


def button(within, name):
    return within.get_by_role("button", name=name, exact=True)


async def answer(page, name):
    await button(page.get_by_role("dialog"), name).click()


async def open_tab(page, name):
    await page.get_by_role("link", name=name, exact=True).click()


async def plan_step_test(page):
    for name, value in {"step": 5, "duration": 2, "pv_low": 60, "pv_high": 100}.items():
        await page.locator(f"[name={name}]").fill(str(value))
    await button(page, "Start…").click()
