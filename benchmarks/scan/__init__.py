"""The whole scan, measured against a simulated plant in its own process: `python -m benchmarks.scan`."""
