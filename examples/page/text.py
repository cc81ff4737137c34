"""The page, as Markdown."""

from textwrap import fill

from examples.page import aimc, imc, pimc
from examples.page.comparison import PRINTED, Comparison, Example

PAPERS = (aimc.PAPER, pimc.PAPER, imc.PAPER)
EXAMPLES = [example for paper in PAPERS for example in paper.examples]

_OPENING = """\
# The published examples

Each example of the three sources is a [scenario](scenarios.md) in `examples/`. To run one:

    imcd simulate examples/aimc-first-order-load.toml --plot load.png

`make examples` writes this page from `examples/page/`. The tests hold every row to its tolerance.

The sources' own plots were not available, so no curve was compared with a published image. Our results stand
beside numbers, and beside closed forms, which the plots show as black circles. A reference is one of:

| Source | Meaning |
|---|---|
| printed | The paper states it. |
| formula | It follows from the paper's equations, but the paper does not state it. |
| computed | **Not published.** A separate implementation of the algorithm gave it. |"""


def page() -> str:
    parts = [_OPENING]
    for paper in PAPERS:
        parts += [f"## {paper.heading}", _wrap(paper.words), *map(_section, paper.examples)]
    return "\n\n".join(parts) + "\n"


def _section(example: Example) -> str:
    name, title = example.name, example.result.scenario.title
    parts = [
        f"### {title}",
        _wrap(f"{example.words} Scenario: [{name}.toml](../examples/{name}.toml)."),
        f"![{title}](images/examples/{name}.png)",
    ]
    if example.comparisons:
        heading = ["| Quantity | Source | Reference | Ours | Tolerance |", "|---|---|--:|--:|--:|"]
        parts.append("\n".join([*heading, *map(_row, example.comparisons)]))
    return "\n\n".join(parts)


def _row(row: Comparison) -> str:
    # Enough digits to show a difference, and too few to show a machine's rounding.
    decimals = max(row.decimals, next(count for count in range(12) if row.tolerance >= 10.0**-count))
    decimals += row.source == PRINTED and decimals == row.decimals
    ours = f"{row.ours:z.{decimals}f}" + ("" if row.agrees else " **differs**")
    return f"| {row.quantity} | {row.source} | {row.reference} | {ours} | {row.tolerance:.2g} |"


def _wrap(text: str) -> str:
    # A line that starts with a sign would become a list.
    glued = text.replace(" - ", "\0-\0").replace(" + ", "\0+\0")
    return fill(glued, 110, break_on_hyphens=False, break_long_words=False).replace("\0", " ")
