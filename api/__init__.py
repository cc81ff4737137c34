"""The HTTP API. Its routes are public; this package's Python names are not."""
