import os

import pytest

from cycleda.base.isolation import SharedWorker, run_isolated


def write_worker(folder, *lines):
    path = folder / "worker.py"
    path.write_text("import os\ndef serve(request):\n" + "".join(f"    {line}\n" for line in lines))
    return path


@pytest.mark.parametrize("fault", ["os.abort()", "while True: pass"])
def test_replies_stop_at_a_crash_or_a_hang(tmp_path, capfd, fault):
    script = write_worker(
        tmp_path, "os.write(1, b'noise'), os.write(2, b'noise')", "yield 2 * request", fault, "yield 0"
    )
    assert list(run_isolated(script, 21, cpu_seconds=0.2)) == [42]
    assert capfd.readouterr() == ("", "")


def test_a_missing_library_is_not_taken_for_a_damaged_file(tmp_path):
    (tmp_path / "worker.py").write_text("import a_library_that_is_not_installed")
    with pytest.raises(ImportError, match="a_library_that_is_not_installed"):
        list(run_isolated(tmp_path / "worker.py", None))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_shared_worker_keeps_its_child_until_it_dies_and_a_fork_gets_its_own(tmp_path):
    worker = SharedWorker(write_worker(tmp_path, "yield os.getpid()", "while request == 'hang': pass", "yield request"))
    first, echo = worker.ask("a")
    assert echo == "a" and worker.ask("b") == [first, "b"]
    if (fork := os.fork()) == 0:
        try:
            os._exit(int(worker.ask("c")[0] == first))
        finally:
            os._exit(2)
    assert os.waitpid(fork, 0)[1] == 0
    assert worker.ask("hang", cpu_seconds=0.1) == [first]
    second, echo = worker.ask("d")
    worker.close()
    assert second != first and echo == "d"
