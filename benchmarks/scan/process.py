"""The process that every client controls. Its times are in periods, so it behaves alike at any period."""

SETPOINT, OUTPUT = 80.0, 35.0
GAIN, LAG, DELAY, FILTER_TIME = 1.5, 10, 2, 4


def model(period: float) -> dict[str, object]:
    return {"type": "fopdt", "gain": GAIN, "lag": LAG * period, "delay": DELAY * period}


def names(count: int, prefix: str = "L") -> list[str]:
    return [f"{prefix}{number:04}" for number in range(count)]


def node(name: str, tag: str) -> str:
    return f"ns=2;s={name}.{tag}"
