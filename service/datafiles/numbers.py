"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from controllers.spec import InvalidInput

Floats = NDArray[np.float64]

# Only known units, since other text after a number may be a quality, as in "0 Bad".
_UNIT = (
    r"%|°\s?[CFK]?|deg\s?[CF]|[CKF]|m?bar[ag]?|[khM]?Pa|psi[ag]?|m?[AV]|[kM]?W|Hz|rpm|ppm|pH|[mc]?m|k?g|m?l|t"
    r"|[gl]pm|[mμu]?s|secs?|mins?|h|hrs?|[a-z]{1,3}3?/(?:s|min|h|hr|d)"
)
_WITH_UNIT = re.compile(rf"(.*[\d)])\s?({_UNIT})", re.IGNORECASE)
_FORMS = {
    name: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for name, mark, group in (("point", ".", ","), ("comma", ",", "."))
}
_PLAIN = {"point": str.maketrans("", "", ", '’"), "comma": str.maketrans(",", ".", ". '’")}
_DIGIT = re.compile(r"\d")


def unit_in(cell: str) -> str:
    match = _WITH_UNIT.fullmatch(cell.strip()[:64])
    return match[2] if match else ""


def number(cell: str, decimal: str) -> float:
    """NaN for what is no number with this decimal mark."""
    form = _FORMS[decimal]
    if len(cell) > 64 or not _DIGIT.search(cell):
        return math.nan
    if not form.fullmatch(cell):
        cell = unicodedata.normalize("NFKC", cell).strip().lstrip("'").replace("−", "-").replace("–", "-")
        if match := _WITH_UNIT.fullmatch(cell):
            cell = match[1]
        if cell.startswith("(") and cell.endswith(")"):
            cell = "-" + cell[1:-1]
        elif cell.endswith("-"):
            cell = "-" + cell[:-1]
        if not form.fullmatch(cell):
            return math.nan
    return float(cell.translate(_PLAIN[decimal]))


def is_number(cell: str) -> bool:
    return any(not math.isnan(number(cell, decimal)) for decimal in _FORMS)


def shown_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most cells prove: 1,5 does, 1,500 does not."""
    marked = (cell for cell in cells if "." in cell or "," in cell)
    votes = (math.isnan(number(cell, "comma")) - math.isnan(number(cell, "point")) for cell in marked)
    lead = sum(islice(filter(None, votes), 200))
    return None if lead == 0 else "point" if lead > 0 else "comma"


class NumberColumn:
    """Converts a column part by part. Its decimal mark is its own, or else the rest of the file's."""

    def __init__(self, decimal: str | None, elsewhere: str | None, point_is_usual: bool) -> None:
        self._decimal, self._elsewhere, self._point_is_usual = decimal, elsewhere, point_is_usual

    def convert(self, cells: Sequence[str], lines: Sequence[int]) -> Floats:
        text = "\n".join(cells)
        if self._decimal is None and ("." in text or "," in text):
            self._decimal = shown_decimal(cells) or self._elsewhere or self._undisputed(cells, lines)
        decimal = self._decimal or "point"
        if "_" in text or (decimal == "comma" and "." in text):
            return np.array([number(cell, decimal) for cell in cells])
        plain = [cell.replace(",", ".") for cell in cells] if decimal == "comma" else cells
        with suppress(ValueError):
            return np.fromiter(map(float, plain), float, len(plain))
        values = []
        for simple, cell in zip(plain, cells, strict=True):
            try:
                values.append(float(simple))
            except ValueError:
                values.append(number(cell, decimal))
        return np.array(values)

    def _undisputed(self, cells: Sequence[str], lines: Sequence[int]) -> str | None:
        for cell, line in zip(cells, lines, strict=True):
            if "," in cell or not self._point_is_usual:
                readings = sorted((number(cell, decimal) for decimal in _FORMS), key=abs)
                if abs(readings[0]) < abs(readings[1]):
                    raise InvalidInput(
                        "decimal",
                        f"'{cell.strip()}' in line {line} may be {readings[0]:.10g} or {readings[1]:.10g}; "
                        "say whether the decimal mark is 'point' or 'comma'",
                    )
        return None
