import pytest

from cycleda.observations.readers.isolation import replies


def worker(folder, *lines):
    path = folder / "worker.py"
    path.write_text("import os\ndef serve(request):\n" + "".join(f"    {line}\n" for line in lines))
    return path


@pytest.mark.parametrize("fault", ["os.abort()", "while True: pass"])
def test_replies_stop_at_a_crash_or_a_hang(tmp_path, capfd, fault):
    script = worker(tmp_path, "os.write(1, b'noise'), os.write(2, b'noise')", "yield 2 * request", fault, "yield 0")
    assert list(replies(script, 21, cpu_seconds=0.2)) == [42]
    assert capfd.readouterr() == ("", "")


def test_a_missing_library_is_not_taken_for_a_damaged_file(tmp_path):
    (tmp_path / "worker.py").write_text("import a_library_that_is_not_installed")
    with pytest.raises(ImportError, match="a_library_that_is_not_installed"):
        list(replies(tmp_path / "worker.py", None))
