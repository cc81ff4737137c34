"""No link in the manual leads nowhere, and no page is out of reach."""

import pytest

from tests.manual.pages import PAGES, README, anchors, links


def broken(page):
    return [
        f"{path.name}#{anchor}"
        for path, anchor in links(page)
        if not path.exists() or (anchor and anchor not in anchors(path))
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    assert broken(page) == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {path for path, _ in links(README)} == {README}


def test_a_wrong_link_is_found(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# `[a.B]` c\n```sh\n# code\n```\n[good](#ab-c) [bad](a.md#code) ![gone](b.png)\n")
    assert broken(page) == ["a.md#code", "b.png#"]
