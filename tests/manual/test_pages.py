"""Every command in the manual is run, and every link in it leads somewhere."""

import re

import pytest

from cycleda.base.files import cache_directory
from cycleda.settings.templates import describe_templates
from tests.manual.pages import PAGES, ROOT, commands_not_run, extract_script
from tests.manual.shell import GIVEN, TESTED_ELSEWHERE, Shell


def parametrize_pages(pages):
    return pytest.mark.parametrize("page", pages, ids=[page.stem for page in pages])


@pytest.fixture
def short_spin_up(monkeypatch):
    """Most of a small SPEEDY run goes on drawing its members. A B trained on this calm weather is cached apart."""
    for name in ("SPIN_UP_DAYS", "DIVERGENCE_DAYS", "SAMPLE_DAYS"):
        monkeypatch.setattr(f"cycleda.models.speedy.model.{name}", 1)
    monkeypatch.setattr(
        "cycleda.analysis.covariance.default.cache_directory", lambda name: cache_directory(f"manual-{name}")
    )


@pytest.mark.system
@pytest.mark.usefixtures("short_spin_up")
@parametrize_pages([page for page in PAGES if extract_script(page.read_text())])
def test_the_commands_of_a_page_work(page, command, tmp_path, monkeypatch, sample_data):
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    given = f'source "$GIVEN/{page.stem}.sh"\n' if (GIVEN / f"{page.stem}.sh").exists() else ""
    Shell(tmp_path, command).run(given + extract_script(page.read_text()))


@pytest.mark.system
@pytest.mark.parametrize("name", [name for name in describe_templates() if (GIVEN / f"template-{name}.sh").exists()])
def test_a_template_is_valid_once_it_has_its_files(name, command, tmp_path, monkeypatch, sample_data):
    """`make bench-install` also runs them."""
    monkeypatch.setenv("CYCLEDA_SAMPLE_DATA", str(sample_data))
    Shell(tmp_path, command).run(f"cycleda init {name} mine.yaml; cycleda check mine.yaml")


@parametrize_pages(PAGES)
def test_no_command_stands_outside_an_sh_block(page):
    assert commands_not_run(page.read_text()) == []


@parametrize_pages(PAGES)
def test_links_lead_somewhere(page):
    def anchors(file):
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{name}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("test", sorted(set(TESTED_ELSEWHERE.values())))
def test_what_is_run_elsewhere_has_its_test(test):
    file, name = test.split("::")
    assert f"def {name}" in (ROOT / "tests" / file).read_text()


@pytest.mark.parametrize(
    "line", ["cycleda status nowhere | head -1", "cycleda nothing", "systemctl start it", "make nothing", "pip list"]
)
def test_a_command_that_fails_or_that_nothing_runs_is_noticed(line, command, tmp_path):
    with pytest.raises(AssertionError):
        Shell(tmp_path, command).run(extract_script(f"```sh\n{line}\ncycleda init\n```\n"))
