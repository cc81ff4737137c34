"""Past samples of every loop."""
