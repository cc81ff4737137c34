import pytest

from examples.page.comparison import ROOT, Comparison
from examples.page.text import EXAMPLES, page


# One test, since the page needs every run and workers would each repeat them.
def test_every_example_agrees_with_its_source_and_with_the_page():
    assert [run.stopped for each in EXAMPLES for run in each.result.runs.values() if run.stopped] == []
    assert [(each.name, row) for each in EXAMPLES for row in each.comparisons if not row.agrees] == []
    assert (ROOT / "docs" / "examples.md").read_text(encoding="utf-8") == page(), "run make examples"


def test_every_scenario_is_on_the_page_with_a_small_plot():
    scenarios = {path.stem for path in (ROOT / "examples").glob("*imc-*.toml")}
    plots = {path.stem: path.stat().st_size for path in (ROOT / "docs/images/examples").iterdir()}
    assert scenarios == set(plots) == {example.name for example in EXAMPLES}
    assert max(plots.values()) < 50_000


@pytest.mark.parametrize(("ours", "agrees"), [(5.149, True), (5.151, False), (float("nan"), False)])
def test_a_figure_must_match_to_its_last_digit(ours, agrees):
    assert Comparison("IAE", "computed", "5.14", ours).agrees is agrees
