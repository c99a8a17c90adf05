"""A benchmark never resumes a run that other code made."""

from benchmarks.workspace import source_digest


def test_the_digest_changes_with_the_source_but_not_with_compiled_files(tmp_path):
    (folder := tmp_path / "cycleda/analysis").mkdir(parents=True)
    (folder / "kernel.py").write_text("k - 1")
    before = source_digest(tmp_path)
    (folder / "kernel.pyc").write_text("compiled")
    assert source_digest(tmp_path) == before
    (folder / "kernel.py").write_text("k")
    assert source_digest(tmp_path) != before
