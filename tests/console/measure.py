"""How the overview does with 5,000 loops and no plant: python -m tests.console.measure"""

import asyncio
import statistics
import tempfile
import time
from pathlib import Path

from tests.console.browser import DESKTOP, chromium
from tests.processes import Process, write_toml
from tests.rig import TOKEN, Api, absent_plant, config_table, free_port, loop_table, until

LOOPS, SECONDS = 5000, 10
# Each gives the milliseconds to act and lay the page out again.
ACTS = {
    "search": "box.value = `L${n}`; box.dispatchEvent(new Event('input'))",
    "scroll": "list.scrollTop = 9000 * n; list.dispatchEvent(new Event('scroll'))",
}
TIMED = """n => {
  const box = document.querySelector('input'), list = document.querySelector('.list');
  const start = performance.now(); ACT; list.offsetHeight;
  return performance.now() - start;
}"""


async def measure(page, address):
    started = time.monotonic()
    await page.goto(f"{address}/#token={TOKEN}")
    await page.get_by_role("button", name=f"All {LOOPS:,}").wait_for()
    print(f"first rows: {time.monotonic() - started:.1f} s, {await page.locator('.rows .row').count()} drawn")
    tools = await page.context.new_cdp_session(page)
    await tools.send("Performance.enable", {"timeDomain": "threadTicks"})

    async def busy():
        metrics = (await tools.send("Performance.getMetrics"))["metrics"]
        return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")

    before = await busy()
    await asyncio.sleep(SECONDS)
    print(f"live: {1000 * (await busy() - before) / SECONDS:.0f} ms of the page's thread a second")
    for name in "scroll", "search":
        times = [await page.evaluate(TIMED.replace("ACT", ACTS[name]), n) for n in range(1, 21)]
        print(f"{name}: median {statistics.median(times):.0f} ms, worst {max(times):.0f} ms")


async def main(folder):
    loops = {f"L{n}": loop_table(f"L{n}", period=1.0) for n in range(LOOPS)}
    listen = f"127.0.0.1:{free_port()}"
    config = config_table(absent_plant(), f"sqlite:///{folder}/imcd.db", loops, listen=listen)
    with Process(folder, "serve", "--config", write_toml(folder / "imcd.toml", config)) as service:
        async with Api(f"http://{listen}") as api, chromium() as browser:

            async def serves():
                (answer,) = await asyncio.gather(api.get("/me"), return_exceptions=True)
                return not isinstance(answer, Exception)

            await until(serves, 120)
            await measure(await browser.new_page(viewport=DESKTOP), api.address)
        service.log.write_text("")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(main(Path(folder)))
