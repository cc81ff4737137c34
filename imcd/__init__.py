"""The command line: the only place that wires the other packages together. No Python name here is public."""

import os

# Our matrices are tiny, and idle BLAS threads spin on the cores that the scan needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
