"""The cost of a fit, and how often its intervals hold the truth: python benchmarks/identify.py

Each size runs in a process of its own, so that the peak memory is its own.
"""

import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import lfilter

from controllers.identification import identify
from controllers.spec import InvalidInput

TRUTH = {"gain": 2.0, "lag": 50.0, "delay": 12.0}
POLE = np.exp(-1 / TRUTH["lag"])
NUM, DEN = np.r_[np.zeros(13), TRUTH["gain"] * (1 - POLE)], np.r_[1, -POLE]
RUNS = 40


def record(rows: int, closed: bool, colour: float = 0.0, seed: int = 0) -> tuple[np.ndarray, ...]:
    """A step in open loop, or set-point steps under PI. `colour` is the pole of the noise."""
    random = np.random.default_rng(seed)
    noise = lfilter([np.sqrt(1 - colour**2)], [1, -colour], random.normal(0, 0.04, rows + 500))[500:]
    moves = np.arange(50, rows + 50) // 200 % 2 if closed or rows > 1000 else np.arange(rows) >= rows // 10
    moved = 1.0 * moves
    if closed:
        pi, integrate = np.r_[1.02, -1], np.r_[1, -1]
        loop = np.polynomial.polynomial.polyadd(np.convolve(DEN, integrate), np.convolve(NUM, pi))
        moved = lfilter(np.convolve(pi, DEN), loop, moved - noise)
    return np.arange(float(rows)), moved, lfilter(NUM, DEN, moved) + noise


def cost(rows: int, closed: bool, colour: float) -> str:
    data, begin = record(rows, closed, colour), time.process_time()
    fit = identify(*data)
    seconds, peak = time.process_time() - begin, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"{seconds:6.2f} s {peak:4.0f} MB  {fit.parameters}"


def coverage(closed: bool, colour: float) -> str:
    held, right, refused = dict.fromkeys(TRUTH, 0), 0, 0
    for seed in range(RUNS):
        try:
            fit = identify(*record(500, closed, colour, seed), kind="fopdt")
        except InvalidInput:
            refused += 1
            continue
        right += fit.rivals[0].structure == "first order"
        for name, value in TRUTH.items():
            held[name] += fit.intervals[name][0] <= value <= fit.intervals[name][1]
    return f"of {RUNS}: refused {refused}, first order ranked best {right}, intervals held {held}"


def main() -> None:
    cases = {"open, white": (False, 0.0), "open, coloured": (False, 0.95)}
    cases |= {"closed, white": (True, 0.0), "closed, coloured": (True, 0.95)}
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for rows in (1000, 1_000_000):
            for name, case in cases.items():
                print(f"{rows:9,} rows, {name:17}", pool.submit(cost, rows, *case).result(), flush=True)
    for name, case in cases.items():
        print(f"{name:17}", coverage(*case), flush=True)


if __name__ == "__main__":
    main()
