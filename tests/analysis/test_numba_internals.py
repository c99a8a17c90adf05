"""What the kernels need of numba's private interface. After a failure here, mend letkf/numba_internals.py."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba import TypingError, njit

import cycleda
from cycleda.analysis.letkf import numba_internals, simd


def test_the_option_removes_the_runtime_that_counts_references():
    def allocate(size):
        return np.empty(size).size

    assert njit(allocate)(3) == 3
    with pytest.raises(TypingError, match="empty"):
        njit(**numba_internals.NO_REFCOUNTS)(allocate)(3)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_intrinsics_agree_with_numpy(dtype):
    """Small whole numbers make every sum exact."""
    a, b, c = (np.random.default_rng(n).integers(-9, 9, (n, 24)).astype(dtype) for n in (8, 24, 16))
    out = np.full(24 * 24, np.nan, dtype)
    simd.multiply_symmetric(out, a.ravel(), a.ravel(), (7, 24), (2.0, 0.0, out))
    np.testing.assert_array_equal(out.reshape(24, 24), 2 * a[:7].T @ a[:7])
    for rows in range(1, 17):  # each height of a band has code of its own
        out[:] = np.nan
        simd.multiply(out, c.ravel(), b.ravel(), (rows, 21, 24), (2.0, -3.0, c.ravel()))
        np.testing.assert_array_equal(out[: rows * 24].reshape(rows, 24), (2 * c[:, :21] @ b[:21] - 3 * c)[:rows])
        assert np.isnan(out[rows * 24 :]).all()
    simd.transpose(out, c.ravel(), 16, 24)
    np.testing.assert_array_equal(out[: c.size].reshape(24, 16), c.T)

    row = b[0].copy()
    njit(lambda to, source: numba_internals.scale_row(to, 8, source, 24, 16, 3.0, True))(row, c.ravel())
    np.testing.assert_array_equal(row, b[0] + np.r_[np.zeros(8), 3 * c[1, :16]])


def test_no_other_module_uses_them():
    private = re.compile(r"\b_nrt\b|llvmlite|numba\.(core|extending)|from numba import .*\b(core|extending)\b")
    users = [path for path in Path(cycleda.__file__).parent.rglob("*.py") if private.search(path.read_text())]
    assert users == [Path(numba_internals.__file__)]


def test_a_cache_that_names_a_type_which_has_gone_is_compiled_again(tmp_path):
    script = """
from typing import NamedTuple
from cycleda.analysis.letkf.numba_internals import cached_jit
class {0}(NamedTuple):
    value: float
@cached_jit()
def double(given):
    return 2 * given.value
print(double({0}(21.0)))
"""
    for name in ("Before", "Afterwards"):
        (tmp_path / "kernel.py").write_text(script.format(name))
        done = subprocess.run([sys.executable, tmp_path / "kernel.py"], capture_output=True, text=True)
        assert done.stdout == "42.0\n", done.stderr
