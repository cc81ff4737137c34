"""Runs the published examples and writes docs/examples.md: `python -m examples.page`."""
