"""imcd under cProfile, from SIGUSR1 to SIGUSR2: `python -m benchmarks.scan.profiled FILE ARGUMENTS`."""

import cProfile
import signal
import sys

from imcd.cli import main

if __name__ == "__main__":
    profile, file = cProfile.Profile(), sys.argv.pop(1)

    def write(*_: object) -> None:
        profile.dump_stats(file)
        print("profile written", flush=True)

    signal.signal(signal.SIGUSR1, lambda *_: profile.enable())
    signal.signal(signal.SIGUSR2, write)
    main()
