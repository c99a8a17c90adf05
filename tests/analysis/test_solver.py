import mpmath
import numpy as np
import pytest

import cycleda
from cycleda.analysis.letkf import kernel
from cycleda.analysis.letkf.inverse_sqrt import apply_inverse_sqrt, make_scratch
from cycleda.analysis.letkf.simd import padded
from cycleda.base.errors import RunError
from tests.support.ensembles import apply_weights, gaspari_cohn, gaussian, textbook_weights


def problem(k=12, p=80, n=15, variables=3, error=0.7, sigma=0.3, axes=2):
    random = np.random.default_rng(k + p)
    return {
        "ensemble": random.normal(3, 1, (k, n, variables)),
        "obs_ensemble": random.normal(3, 1, (k, p)),
        "obs": random.normal(3, 1, p),
        "error": error * random.uniform(1, 2, p),
        "points": random.uniform(-1, 1, (n, axes)),
        "obs_points": random.uniform(-1, 1, (p, axes)),
        "sigma": sigma,
    }


def textbook(ensemble, obs_ensemble, obs, error, points, obs_points, sigma, taper=gaussian, limit=None):
    analysis = np.empty_like(ensemble)
    for i, point in enumerate(points):
        distance = np.linalg.norm(obs_points - point, axis=1)
        weights = taper(distance / sigma)
        weights[np.argsort(distance, kind="stable")[limit or len(obs) :]] = 0
        analysis[:, i] = apply_weights(ensemble[:, i], textbook_weights(obs_ensemble, obs, error, weights))
    return analysis


@pytest.fixture
def fallbacks(monkeypatch):
    calls, svd = [], kernel.transform_by_svd
    monkeypatch.setattr(kernel, "transform_by_svd", lambda *arguments: calls.append(1) or svd(*arguments))
    return calls


CASES = {
    "dense": {"k": 40, "p": 400, "sigma": 1},
    "sparse": {"k": 40, "p": 30, "sigma": 0.12},
    "either space": {"k": 41, "p": 70},
    "many members": {"k": 300, "p": 10, "n": 3, "sigma": 1},
    "two members": {"k": 2},
    "precise": {"error": 0.01},
    "precise and few": {"k": 40, "p": 12, "error": 0.01},
    "vague": {"error": 1e9},
    "several blocks of variables": {"variables": 17},
    "more variables than members": {"variables": 50},
    "five axes": {"axes": 5},
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_the_textbook_without_falling_back(case, fallbacks):
    given = problem(**CASES[case])
    np.testing.assert_allclose(cycleda.letkf(**given), textbook(**given), rtol=0, atol=1e-8)
    assert not fallbacks


@pytest.mark.parametrize(("k", "p"), [(12, 5), (16, 5), (12, 60)])
@pytest.mark.parametrize("error", [1e-4, 1e-7])
def test_very_precise_observations(k, p, error, fallbacks):
    """The textbook's own eigenvalues drown in rounding here, so the oracle is the same formula in 60 digits."""
    given = problem(k, p, n=1, error=error, sigma=np.inf)
    with mpmath.workdps(60):
        y, x = (np.vectorize(mpmath.mpf)(a) for a in (given["obs_ensemble"], given["ensemble"][:, 0]))
        s = (y - y.mean(axis=0)) / given["error"]
        values, vectors = mpmath.eigsy(mpmath.matrix((s @ s.T + (k - 1) * np.eye(k)).tolist()))
        values, vectors = np.array(list(values)), np.array(vectors.tolist())
        mean = (vectors / values) @ (vectors.T @ (s @ ((given["obs"] - y.mean(axis=0)) / given["error"])))
        expected = apply_weights(x, (vectors * ((k - 1) / values) ** 0.5) @ vectors.T + mean[:, None]).astype(float)
    np.testing.assert_allclose(cycleda.letkf(**given)[:, 0], expected, rtol=0, atol=1e-8)
    assert fallbacks


def test_equals_the_dense_kalman_filter_without_localization():
    random = np.random.default_rng(0)
    x, h, obs, error = random.normal(size=(10, 6)), random.normal(size=(8, 6)), random.normal(size=8), 0.8
    analysis = cycleda.letkf(x, x @ h.T, obs, error, np.arange(6), np.arange(8), np.inf)
    b = np.cov(x.T)
    gain = b @ h.T @ np.linalg.inv(h @ b @ h.T + error**2 * np.eye(8))
    np.testing.assert_allclose(analysis.mean(axis=0), x.mean(axis=0) + gain @ (obs - h @ x.mean(axis=0)), atol=1e-10)
    np.testing.assert_allclose(np.cov(analysis.T), b - gain @ h @ b, atol=1e-10)


@pytest.mark.parametrize("taper", [gaussian, gaspari_cohn])
@pytest.mark.parametrize("limit", [None, 1, 7])
def test_tapers_and_the_observation_limit(taper, limit):
    given = problem()
    given["obs_points"][1::2] = given["obs_points"][::2]  # an odd limit then falls between two at one place
    analysis = cycleda.letkf(**given, taper=taper.__name__, max_observations=limit)
    np.testing.assert_allclose(analysis, textbook(**given, taper=taper, limit=limit), rtol=0, atol=1e-8)


@pytest.mark.parametrize("case", ["dense", "many members", "precise"])
def test_single_precision_is_close_even_on_large_values(case):
    given = problem(**CASES[case])
    given["ensemble"] += 1e5
    difference = np.abs(cycleda.letkf(**given, precision="float32") - cycleda.letkf(**given)).max()
    assert difference < 1e-4
    assert difference > 0 or case == "precise"


def test_nothing_changes_without_observations_in_reach_or_spread():
    given = problem()
    for changes in (problem(p=0), {"obs_points": given["obs_points"] + 50}, {"obs": np.full(80, np.nan)}):
        np.testing.assert_array_equal(cycleda.letkf(**given | changes), (given | changes)["ensemble"])
    for changes in ({"ensemble": np.full((12, 15), 0.1)}, {"obs_ensemble": np.ones((12, 80))}):
        np.testing.assert_allclose(cycleda.letkf(**given | changes), (given | changes)["ensemble"], rtol=0, atol=1e-10)


def test_observations_that_are_not_finite_are_left_out():
    given = problem()
    rest = given | {name: given[name][3:] for name in ("obs", "error", "obs_points")}
    expected = textbook(**rest | {"obs_ensemble": given["obs_ensemble"][:, 3:]})
    given["obs"][:2], given["obs_ensemble"][4, 2] = (np.nan, np.inf), np.nan
    np.testing.assert_allclose(cycleda.letkf(**given), expected, rtol=0, atol=1e-8)


def test_threads_do_not_change_a_bit():
    given = problem(n=5000)
    np.testing.assert_array_equal(cycleda.letkf(**given, threads=1), cycleda.letkf(**given, threads=3))


def test_a_failed_solve_is_an_error():
    with pytest.raises(RunError, match="no finite solution at position"):
        cycleda.letkf(**problem() | {"error": 1e-320})


@pytest.mark.parametrize(("claimed", "converges"), [(50.0, True), (20.0, False)])
def test_the_series_notices_eigenvalues_beyond_its_bounds(claimed, converges):
    eigenvalues, vectors, scratch = np.linspace(1, 50, 8), np.eye(8).ravel(), make_scratch(8, 8, float)
    assert apply_inverse_sqrt(vectors, np.diag(eigenvalues).ravel(), (8, 8), claimed, 1e-12, scratch) == converges
    assert np.allclose(vectors[::9], eigenvalues**-0.5, rtol=1e-10) == converges


@pytest.mark.parametrize(("rows", "size"), [(1, 3), (1, 100), (2, 8), (5, 40), (7, 21), (19, 19)])
@pytest.mark.parametrize(("dtype", "tolerance", "worst"), [(np.float64, 1e-12, 1e6), (np.float32, 3e-7, 2e3)])
def test_the_inverse_square_root_agrees_with_the_eigenvectors(rows, size, dtype, tolerance, worst):
    """The condition numbers span the plain series, the split one and many Newton-Schulz steps."""
    random, side = np.random.default_rng(size), padded(size)
    basis, given = np.linalg.qr(random.normal(size=(size, size)))[0], random.normal(size=(rows, size))
    for largest in [1.0, *(1 + np.geomspace(1e-14, worst, 60))]:
        eigenvalues = np.geomspace(1, largest, size)
        vectors, matrix = np.zeros((rows, side), dtype), np.zeros((side, side), dtype)
        vectors[:, :size], matrix[:size, :size] = given, (basis * eigenvalues) @ basis.T
        scratch = make_scratch(rows, size, dtype)
        for buffer in scratch:
            buffer[:] = np.nan
        assert apply_inverse_sqrt(vectors.ravel(), matrix.ravel(), (rows, size), largest, tolerance, scratch)
        error = np.abs(vectors[:, :size] - (given @ basis / np.sqrt(eigenvalues)) @ basis.T).max()
        assert error < 3 * tolerance + 10 * largest * np.finfo(dtype).eps


def test_variables_without_spread_stay_exactly_as_they_are():
    given = problem(variables=5)
    given["ensemble"][:, :, 0], given["ensemble"][:, ::2, 3] = 0.1, -7.3
    analysis = cycleda.letkf(**given)
    np.testing.assert_allclose(analysis, textbook(**given), rtol=0, atol=1e-10)
    assert (analysis[:, :, 0] == 0.1).all()
    assert (analysis[:, ::2, 3] == -7.3).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"ensemble": np.where(np.arange(12)[:, None] == 4, np.nan, np.ones((12, 15)))}, r"members \[4\]"),
        ({"obs_ensemble": np.ones((80, 12))}, "obs_ensemble must be"),
        ({"error": 0}, "error must be positive"),
        ({"sigma": np.nan}, "sigma must be positive"),
        ({"taper": "box"}, "taper must be"),
        ({"precision": "float16"}, "precision must be"),
        ({"max_observations": 0}, "max_observations must be"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(cycleda.InputError, match=message):
        cycleda.letkf(**problem() | changes)
