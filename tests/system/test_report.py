"""The report and the scorecard in a real browser."""

from unittest import mock

import pandas as pd
import pytest
import xarray as xr

from cycleda.observations.simulation import simulate_observations

pytestmark = pytest.mark.system

NAME = "<script>alert(1)</script> & co"
STATION = "=<img src=x>$\\x$"


def holds_its_format(path):
    if path.suffix == ".csv":
        return len(pd.read_csv(path).columns) > 1
    return path.read_bytes().startswith({".pdf": b"%PDF", ".nc": b"CDF"}[path.suffix])


def opened(page, path):
    """Return how many figures were drawn."""
    problems, requests = [], []
    page.on("console", lambda message: problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(error))
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert (problems, requests) == ([], [path.as_uri()])
    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert all(width > 300 for width in widths)
    for link in page.evaluate("[...document.links].map(link => link.getAttribute('href'))"):
        assert link.startswith(("#section-", "data:image/svg")) or holds_its_format(path.parent / link)
    return len(widths)


def test_the_report_opens_offline_and_keeps_users_text_as_text(toy, command, page):
    settings = f"name={NAME}", "verification={forecasts: {length: 12h}, ensemble_scores: true, impact: {}}"
    with mock.patch(
        "cycleda.stages.observations.simulate_observations",
        lambda *given: simulate_observations(*given).replace("S0001", STATION),
    ):
        command(*toy.arguments("cycles=2", *settings))
        toy.break_member("2000010106", 2, "crash")
        command(*toy.arguments(*settings))
    assert command("report", toy.run).code == 0

    assert opened(page, toy.run / "report/index.html") == 10
    assert page.inner_text("h1") == NAME
    assert "needs attention" in page.inner_text("#health")
    assert "2 done, 1 failed" in page.inner_text("#health")
    assert "the model <b>crashed</b>" in page.inner_text("#failures")
    assert page.locator("#skill tr").count() == 4
    assert STATION in page.text_content("#impact")
    with page.expect_download() as download:
        page.click("#figure-impact a[download]")
    assert download.value.path().read_text().startswith("<?xml")

    data = toy.run / "report/data"
    assert f"'{STATION}" in set(pd.read_csv(data / "impact-stations.csv")["station"])
    assert STATION in xr.load_dataset(data / "impact-stations.nc")["station"].values
    assert xr.load_dataset(data / "scores.nc")["value"].values == pytest.approx(
        pd.read_csv(data / "scores.csv")["value"], nan_ok=True
    )


def test_a_sick_run_says_so_first_and_loses_on_the_scorecard(toy, command, page, tmp_path):
    common = "cycles=16", "twin.model.forcing=14", "observations.withhold.fraction=0"
    assert command(*toy.arguments(*common, "analysis.rtps=0", "analysis.inflation=1.6")).code == 0
    command(*toy.arguments(*common, "analysis.rtps=0", "perturbations.scheme=none", out=(sick := tmp_path / "<i>sick")))
    assert "The filter is diverging" in command("status", sick).out
    command("report", sick)
    opened(page, sick / "report/index.html")
    assert "The filter is diverging" in page.inner_text("#health")
    command("compare", toy.run, sick)
    assert opened(page, sick / "comparison/index.html") == 1
    assert page.inner_text("h1") == "<i>sick against toy run"
    assert "worse" in page.text_content("#summary-1")
