import re
from pathlib import Path

HERE = Path(__file__)


def test_each_row_of_the_fault_table_has_a_test_of_its_name_and_each_test_a_row():
    page = (HERE.parents[2] / "docs/faults.md").read_text()
    table = page.partition("| Fault | What imcd does | How fast | What the operator sees |\n")[2]
    rows = [line.strip("|").split("|") for line in table.partition("\n\n")[0].splitlines()[1:]]
    assert rows
    assert all(len(row) == 4 and all(cell.strip() for cell in row) for row in rows)
    sources = "".join(path.read_text() for path in HERE.parent.glob("test_*.py") if path != HERE)
    faults = ["_".join(re.findall(r"\w+", row[0].lower())) for row in rows]
    assert sorted(faults) == sorted(re.findall(r"def test_(\w+)", sources))
