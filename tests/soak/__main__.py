"""Injects random faults between a simulated PLC and imcd, and reports what must never happen."""

import argparse
import asyncio
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.faults.site import Site
from tests.soak.run import Soak


async def soak(folder, count, seed):
    started = time.monotonic()
    async with Site(folder) as site:
        run = Soak(site, seed)
        await run.run(count)
    writes = sum(row.tag == "OUT" for row in site.record())
    print(f"\nSeed {seed}: {run.injected.total()} faults in {time.monotonic() - started:.0f} s")
    for name, times in run.injected.most_common():
        print(f"{times:6} {name}")
    print(f"{writes} writes, {len(run.bad_spells)} spells of a bad pv, {run.acknowledged} changes taken\n")
    findings = run.findings()
    for check, found in findings.items():
        print(f"FAIL {check}: {len(found)}, first {found[0]}" if found else f"ok   no {check}")
    return not any(findings.values())


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many (default 200)")
    parser.add_argument("--seed", type=int, default=1, help="fixes the faults and the changes (default 1)")
    options = parser.parse_args()
    if options.faults < 1:
        parser.error("--faults: must be at least 1")
    # It would send the soak's loops to the user's own database.
    os.environ.pop("IMCD_DATABASE", None)
    folder = Path(tempfile.mkdtemp(prefix="imcd-soak-"))
    print(f"The logs and the plant's record are in {folder}, and stay there if a check fails.")
    if not asyncio.run(soak(folder, options.faults, options.seed)):
        sys.exit(1)
    shutil.rmtree(folder)


main()
