"""A run's report: its sections in order."""

import re
from pathlib import Path

from cycleda.observations.downloads import redact_url
from cycleda.report import accounting, cycle_sections, radiances, score_sections
from cycleda.report.document import Document
from cycleda.report.run_results import RunResults
from cycleda.report.style import report_style
from cycleda.store.layout import EXPERIMENT


def write_report(run: Path) -> Path:
    """Write report/index.html in a run directory, with its figures and data, and return its path.

    Figures and data of an earlier report that this one does not have are removed.
    """
    with report_style():
        results = RunResults(run)
        page = Document(run / "report", results.status["name"])
        score_sections.add_verdict(page, results)
        cycle_sections.add_timeline(page, results)
        score_sections.add_errors(page, results)
        score_sections.add_ensemble(page, results)
        cycle_sections.add_observations(page, results)
        radiances.add_radiances(page, results)
        cycle_sections.add_analysis(page, results)
        cycle_sections.add_noise(page, results)
        score_sections.add_precipitation(page, results)
        score_sections.add_impact(page, results)
        accounting.add_accounting(page, results)
    page.section("Settings")
    page.add("settings", text=_redact_urls((run / EXPERIMENT).read_text(encoding="utf-8")))
    path = page.save()
    for pattern in ("figures/*.pdf", "data/*.csv", "data/*.nc"):  # of an earlier report
        for outdated in set(page.folder.glob(pattern)) - set(page.written):
            outdated.unlink()
    return path


def _redact_urls(settings: str) -> str:
    """Reports are passed around, and a URL can hold a password or a token."""
    return re.sub(r"\w+://\S+", lambda url: redact_url(url[0]).partition("?")[0], settings)
