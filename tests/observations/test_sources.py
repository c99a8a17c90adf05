import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from cycleda.base.accounting import InputNote
from cycleda.base.errors import InputError, InputWarning, RunError
from cycleda.observations import downloads
from cycleda.observations.sources import gather_observations, source_stamps
from cycleda.settings.experiment import Experiment
from cycleda.stages import late_data
from cycleda.stages.preflight import preflight
from tests.observations.synthetic import INTERVAL, TIME, rows, settings

CONTENT = rows(latitude=[10, 20, 30]).to_csv(index=False).encode()


class Archive(BaseHTTPRequestHandler):
    """Gives the server's answers in turn, and then repeats the last."""

    def do_GET(self):
        self.server.asked.append(self.path)
        answer = self.server.answers[min(len(self.server.asked), len(self.server.answers)) - 1]
        if answer == "silent":
            self.rfile.read(1)
        elif isinstance(answer, int):
            self.send_error(answer)
        elif isinstance(answer, tuple):
            self.send_response(answer[0])
            self.end_headers()
            self.wfile.write(answer[1])
        else:
            self.send_response(200)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(CONTENT if answer == "whole" else CONTENT[: CONTENT.rindex(b"2020")])

    def log_message(self, *_):
        pass


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.setenv("CYCLEDA_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(downloads, "PAUSES_SECONDS", (0, 0, 0))
    with ThreadingHTTPServer(("127.0.0.1", 0), Archive) as server:
        server.asked, server.answers = [], ["whole"]
        server.sources = [{"path": f"http://127.0.0.1:{server.server_port}/{{time:%Y/%m%d%H}}.csv"}]
        server.cached = lambda: list((tmp_path / "observations").iterdir())
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def gather_rows(sources, time=TIME, **given):
    return gather_observations(settings(sources=sources, **given), time, INTERVAL)


def experiment(sources, **given):
    plan = {"start": TIME, "cycles": 3, "model": "lorenz96", "observations": {"sources": sources}}
    return Experiment.model_validate(plan | given)


def test_a_cached_file_is_never_asked_for_again(archive):
    assert gather_rows(archive.sources)["latitude"].tolist() == [10, 20, 30]
    before = source_stamps(settings(sources=archive.sources), TIME)
    assert len(gather_rows(archive.sources)) == 3 and archive.asked == ["/2020/010112.csv"]
    archive.cached()[0].unlink()
    assert source_stamps(settings(sources=archive.sources), TIME) == before


def test_passing_faults_are_retried(archive):
    archive.answers = [503, "cut", 429, "whole"]
    assert len(gather_rows(archive.sources)) == 3 and len(archive.asked) == 4


@pytest.mark.parametrize("answer", ["cut", "silent", 500])
def test_a_failed_download_is_neither_cached_nor_taken_for_a_missing_file(archive, monkeypatch, answer):
    archive.answers = [answer]
    monkeypatch.setattr(downloads, "SILENCE_SECONDS", 0.05 if answer == "silent" else 60)
    with pytest.raises(RunError, match=r"010112\.csv: the download failed"):
        gather_rows(archive.sources, when_missing="continue")
    assert list(source_stamps(settings(sources=archive.sources), TIME).values()) == [None]
    assert archive.cached() == []


def test_a_404_follows_the_policy_without_retries(archive):
    archive.answers = [404]
    assert gather_rows(archive.sources, when_missing="continue").empty and len(archive.asked) == 1
    with pytest.raises(InputError, match=r"http://.*010112\.csv: this observation file does not exist"):
        gather_rows(archive.sources)


def test_a_refusal_is_explained_without_the_password(archive):
    archive.answers = [403]
    with pytest.raises(InputError, match="HTTP 403") as refusal:
        gather_rows([{"path": archive.sources[0]["path"].replace("://", "://me:sesame@")}])
    assert "sesame" not in str(refusal.value) and len(archive.asked) == 1


def test_the_size_limit_holds_for_downloads(archive):
    with pytest.raises(InputError, match="max_megabytes"):
        gather_rows([archive.sources[0] | {"max_megabytes": 1e-4}])
    assert archive.cached() == []


def test_a_late_file_is_seen_to_arrive(archive, monkeypatch, tmp_path):
    archive.answers = [404, 503, "whole"]
    monkeypatch.setattr(late_data, "SERVER_POLL_SECONDS", 0)
    monkeypatch.setattr(late_data, "log_cycle", lambda *_: None)
    cycle = SimpleNamespace(run=tmp_path, time=TIME.replace(year=2199), experiment=experiment(archive.sources))
    (stamp,) = late_data.await_observations(cycle, threading.Event()).values()
    assert stamp[0] == len(CONTENT) and len(archive.asked) == 3


def test_checking_an_experiment_fetches_only_its_first_file(archive):
    (line,) = preflight(experiment(archive.sources))
    assert line.endswith("1 of 3 files are in the cache") and len(archive.asked) == 1


def test_checking_refuses_a_file_whose_values_have_no_errors(tmp_path):
    rows(platform="kite").to_csv(tmp_path / "all.csv", index=False)
    with pytest.raises(InputError, match=r"all\.csv: no error is known for kite\.t"):
        preflight(experiment([{"path": str(tmp_path / "all.csv")}]))


def test_local_files_may_be_absent_or_empty_and_counts_may_vary(tmp_path):
    sources = [{"path": f"file://{tmp_path}/{{time:%H}}.csv"}]
    (tmp_path / "12.csv").write_bytes(CONTENT)
    (tmp_path / "18.csv").touch()
    assert len(gather_rows(sources)) == 3
    with pytest.warns(InputWarning, match="holds no observations"):
        assert gather_rows(sources, TIME + INTERVAL).empty
    assert gather_rows(sources, TIME - INTERVAL, when_missing="continue").empty
    with pytest.raises(InputError, match=r"06\.csv: this observation file does not exist"):
        gather_rows(sources, TIME - INTERVAL)


def test_a_file_for_all_cycles_gives_each_row_to_one_and_is_read_again_when_it_changes(tmp_path):
    sources, times = [{"path": str(tmp_path / "all.csv")}], [TIME + step * INTERVAL / 2 for step in range(-1, 3)]
    rows(time=times).to_csv(tmp_path / "all.csv", index=False)
    assert [gather_rows(sources, time)["time"].tolist() for time in (TIME, TIME + INTERVAL)] == [times[:2], times[2:]]
    rows(time=times[:1]).to_csv(tmp_path / "all.csv", index=False)
    assert len(gather_rows(sources)) == 1


PAGE = b"<!DOCTYPE html>\n<html><body>Over rate limit</body></html>"
NO_FILES = [(302, PAGE), (302, CONTENT), (200, PAGE), (200, b'{"error": "busy"}'), (200, b"Too many requests.\n")]


@pytest.mark.parametrize("answer", NO_FILES, ids=range(len(NO_FILES)))
def test_what_is_no_observation_file_is_asked_for_again_and_never_cached(archive, answer):
    archive.answers = [answer]
    with pytest.raises(RunError, match=r"the download failed \((HTTP 302|the server sent a web page|no reader)"):
        gather_rows(archive.sources, when_missing="continue")
    assert archive.cached() == [] and len(archive.asked) == 4
    archive.answers = [answer] * 5 + ["whole"]
    assert len(gather_rows(archive.sources)) == 3


def test_a_web_page_is_not_taken_for_the_stated_format_nor_left_in_the_cache(archive):
    archive.answers, sources = [(200, PAGE), "whole"], [archive.sources[0] | {"format": "csv"}]
    assert len(gather_rows(sources)) == 3 and len(archive.asked) == 2
    archive.cached()[0].write_bytes(PAGE)
    assert len(gather_rows(sources)) == 3 and len(archive.asked) == 3


def test_a_403_follows_the_policy_and_is_named(archive):
    archive.answers = [403]
    with pytest.warns(InputWarning, match="HTTP 403.*counts as missing"):
        assert gather_rows(archive.sources, when_missing="continue").empty and len(archive.asked) == 1
    with pytest.warns(InputWarning) as said:
        preflight(experiment([], observations={"sources": archive.sources, "when_missing": "continue"}))
    assert "HTTP 403" in str(said[0].message)
    with pytest.raises(InputError, match=r"HTTP 403.*when_missing"):
        preflight(experiment(archive.sources))


def test_rows_that_belong_to_no_cycle_are_counted(tmp_path):
    rows(time=[TIME + step * INTERVAL for step in (-1, 0, 1, 3, 4)]).to_csv(tmp_path / "01.csv", index=False)
    with pytest.warns(InputNote, match="2 of 5 values are used. Not used: 1 from before .*; 2 from after the last"):
        preflight(experiment([{"path": str(tmp_path / "01.csv")}]))
    with pytest.warns(InputNote, match="3 of 5 values are used. Not used: 2 that are nearest to a cycle that reads"):
        assert len(gather_rows([{"path": str(tmp_path / "{time:%d}.csv")}])) == 1
