"""The report in a real browser."""

import pytest

pytestmark = pytest.mark.system

NAME = "<script>alert(1)</script> & co"


def test_the_report_opens_offline_and_keeps_users_text_as_text(toy, command, page):
    command(*toy.arguments("cycles=2", f"name={NAME}"))
    toy.break_member("2000010106", 2, "crash")
    command(*toy.arguments(f"name={NAME}"))
    assert command("report", toy.run).code == 0

    problems, requests = [], []
    page.on("console", lambda message: problems.append(message.text))
    page.on("dialog", lambda dialog: problems.append(dialog.message))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address := (toy.run / "report/index.html").as_uri())
    assert (problems, requests) == ([], [address])
    assert page.inner_text("h1") == NAME
    assert "2 done, 1 failed" in page.inner_text("body")
    assert "the model <b>crashed</b>" in page.inner_text("body")
    assert page.locator("#skill tr").count() == 4
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 1000)") == [True] * 4
