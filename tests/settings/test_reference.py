from pathlib import Path

from cycleda.settings.reference import render_page


def test_the_manuals_page_is_current():
    assert (Path(__file__).parents[2] / "docs/settings.md").read_text() == render_page()
