"""Break the science in one place at a time, in a copy of the source, and see whether its tests notice.

Results are kept in the workspace, and stand until the source or the mutation's tests change.
"""

import argparse
import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.targets import Target, conclude
from benchmarks.workspace import BENCH, ROOT
from cycleda.base.files import write_atomically
from cycleda.cli.tables import print_table

RESULTS = BENCH / "mutations.json"


class Mutation(NamedTuple):
    what: str
    file: str
    right: str
    wrong: str
    tests: str

    def key(self) -> str:
        sources = [ROOT / "cycleda" / self.file, ROOT / "tests" / self.tests]
        return hashlib.sha256(b"".join([repr(self).encode(), *map(Path.read_bytes, sources)])).hexdigest()


SOLVER, FILTER, VARIATIONAL = (f"analysis/test_{name}.py" for name in ("solver", "filter", "variational"))
OPERATORS, FEEDBACK = "observations/test_operators.py", "observations/test_feedback.py"
MODEL_ERROR = "flows/test_model_error.py"
HYBRIDS, ADAPTIVE = "analysis/test_hybrids.py", "analysis/test_adaptive_inflation.py"
SURFACE, STATIONS, GROSS = (f"observations/test_{name}.py" for name in ("surface", "stations", "gross_check"))
HUBER = "analysis/test_huber.py"
PATTERNS, RAIN = "perturbations/test_patterns.py", "precipitation/test_methods.py"

# fmt: off
MUTATIONS = [Mutation(*row) for row in (
    ("LETKF: k for k - 1", "analysis/letkf/kernel.py", "errors * math.sqrt(members - 1)", "errors * math.sqrt(members)",
     SOLVER),
    ("localization: the weight squared", "analysis/letkf/localization.py", "exp(-0.25 * roots", "exp(-0.5 * roots",
     SOLVER),
    ("RTPS: on variances", "analysis/inflation.py", "math.sqrt(old / new)", "(old / new)", FILTER),
    ("adaptive inflation: twice the gain", "analysis/inflation.py", "+ 2 * (inflation", "+ (inflation", FILTER),
    ("RTPS: to the prior before inflation", "analysis/inflation.py", "prior_mean + widen * (", "prior_mean + (",
     ADAPTIVE),
    ("adaptive inflation: kept by unobserved values", "analysis/inflation.py", "min(removed / _WELL_OBSERVED, 1.0)",
     "1.0", ADAPTIVE),
    ("adaptive inflation: on the static B's deviations", "analysis/variational/adaptive.py", "np.sqrt(factors)",
     "np.abs(factors)", ADAPTIVE),
    ("health: the spread without the observation error", "verification/variable_stats.py", "1 + spread**2", "spread**2",
     "verification/test_variable_health.py"),
    ("health: a warning that ends at its own limit", "verification/variable_health.py", "measure < check.ends_below",
     "measure < check.begins_above", "verification/test_variable_health.py"),
    ("WRF: the 10 m wind left on the grid's axes", "models/wrf/increments.py", 'native["V10"], 1)', 'native["V10"], 0)',
     "models/wrf/test_balance.py"),
    ("WRF's filter: half a span back", "models/wrf/digital_filter.py", "= 2 * forwards", "= forwards",
     "models/wrf/test_balance.py"),
    ("IAU: the whole increment in each run", "models/external/command.py", "(end - begin) / span * values",
     "values", "models/test_command.py"),
    ("IAU: not centred", "stages/cycled_forecast.py", "experiment.balance_span / 2 if feeds",
     "experiment.balance_span if feeds", MODEL_ERROR),
    ("filter: equal weights", "models/balance.py", "sum(weight * change", "sum(weights.mean() * change",
     "models/test_balance.py"),
    ("model bias: the wrong sign", "analysis/model_bias.py", "old - settings.gain", "old + settings.gain", MODEL_ERROR),
    ("additive inflation: n for n - 1", "stages/analysis/additive.py", "len(chosen) - 1", "len(chosen)", MODEL_ERROR),
    ("B: n for n - 1", "analysis/covariance/training.py", "np.sqrt(self.count / (self.count - 1))", "1",
     "analysis/test_training.py"),
    ("B: std_factor on the variance", "analysis/covariance/static.py", "*= settings.std_factor",
     "*= settings.std_factor**0.5", VARIATIONAL),
    ("balance: one sign in both hemispheres", "analysis/covariance/static.py", "self._sine = np.sin(np.radians(",
     "self._sine = np.sin(np.abs(np.pi / 180 * ", VARIATIONAL),
    ("hybrid: a narrower vertical localization", "analysis/covariance/localization.py", "np.log(sigma) /",
     "2**0.5 * np.log(sigma) /", VARIATIONAL),
    ("hybrid: inflation on the perturbations", "analysis/covariance/perturbations.py", "np.sqrt(inflation)",
     "np.abs(inflation)", HYBRIDS),
    ("hybrid: a variable's width ignored", "analysis/covariance/localization.py", "km[own] *= min(", "min(", HYBRIDS),
    ("4DEnVar: the members at one time", "analysis/covariance/ensemble.py", "column[own], slot,", "column[own], None,",
     HYBRIDS),
    ("operator: the lapse rate's sign", "observations/operators/surface.py", "- air.LAPSE_RATE * self.at.terrain_gap",
     "+ air.LAPSE_RATE * self.at.terrain_gap", OPERATORS),
    ("surface: the wind turned to high pressure", "observations/operators/surface.py", "+ np.sin(angle) * across",
     "- np.sin(angle) * across", SURFACE),
    ("surface: stable air as neutral", "observations/operators/surface.py", "unstable, -5 * zeta", "unstable, 0 * zeta",
     SURFACE),
    ("surface: the wind's offset without its factor", "grids/surface.py", "u10 - factor * u", "u10 - u", SURFACE),
    ("errors: of q, without saturation", "observations/errors.py", "scales[name] * default", "default",
     "observations/test_errors.py"),
    ("thinning: before the terrain check", "observations/qc/screening.py", "good[rejected[TERRAIN]] = False", "pass",
     "observations/test_screening.py"),
    ("station bias: not anchored", "observations/stations/bias.py", "mean -= np.nanmedian", "_ = np.nanmedian",
     STATIONS),
    ("station bias: the first cycles at full weight", "observations/weighting.py",
     "stated * np.maximum(factor.to_numpy(), 1)", "stated", STATIONS),
    ("station bias: added to the value", "observations/weighting.py", "- read_column(table, STATION_BIAS",
     "+ read_column(table, STATION_BIAS", "flows/test_station_records.py"),
    ("station weights: blamed for a shared departure", "observations/stations/weights.py", "bad &= np.abs(before -",
     "_ = np.abs(before -", STATIONS),
    ("Huber: the filter's weights kept in the solve", "observations/weighting.py",
     '* np.sqrt(read_column(table, HUBER_WEIGHT, 1))', "", HUBER),
    ("Huber: the filter's weight without the spread", "observations/qc/huber.py", "(spread / rows.error) ** 2", "0",
     HUBER),
    ("gross check: pressures not reduced for elevation", "observations/qc/gross_check.py", "value[is_ps] *= ",
     "value[is_ps] *= 1 + 0 * ", GROSS),
    ("robust score: divided by the whole count", "verification/scores.py", "1 - share, np.nan", "1, np.nan", GROSS),
    ("operator: water below the ground, sign", "observations/operators/conventional.py",
     "+ (station - ps)",
     "- (station - ps)", OPERATORS),
    ("operator: cooling below the lowest level", "observations/operators/profiles.py", "value * np.exp(LAPSE_EXPONENT",
     "value * np.exp(-LAPSE_EXPONENT", OPERATORS),
    ("operator: latitude in radians for gravity", "observations/operators/profiles.py",
     "np.sin(np.radians(self.latitude))",
     "np.sin(self.latitude)", OPERATORS),
    ("QC: error and spread added", "observations/qc/background_check.py",
     "sigmas * np.hypot(", "sigmas * np.add(", FEEDBACK),
    ("QC: the median for the deviation", "observations/qc/background_check.py", "SIGMA_PER_MAD * groups",
     "groups", "observations/test_background_check.py"),
    ("QC: the buddies' scatter left out", "observations/qc/buddy_check.py", "+ buddies.scatter**2 ", "", FEEDBACK),
    ("QC: superobs at swapped axes", "observations/qc/superobs.py", "np.arctan2(y, x)", "np.arctan2(x, y)",
     "observations/test_screening.py"),
    ("SPPT: the noise of AR(1)", "perturbations/patterns.py", "np.sqrt(1 - phi**2)", "np.sqrt(1 - phi)", PATTERNS),
    ("SPPT: the taper upside down", "perturbations/tendencies.py", "np.exp(sigma - 1)", "np.exp(-sigma)", PATTERNS),
    ("scores: the bias's sign", "verification/scores.py", "estimate - reference.values", "reference.values - estimate",
     "verification/test_scores.py"),
    ("scores: misses for false alarms", "verification/sums.py",
     "forecast_yes & ~observed_yes,\n        \"misses\": ~forecast_yes & observed_yes",
     "~forecast_yes & observed_yes,\n        \"misses\": forecast_yes & ~observed_yes",
     "verification/test_measures.py"),
    ("spectra: swapped spacings", "verification/spectra.py", "for axis in (0, 1)", "for axis in (1, 0)",
     "verification/test_spectra.py"),
    ("impact: twice the latent energy", "verification/impact.py", '"q": 0.5 * _LATENT', '"q": _LATENT',
     "verification/test_impact.py"),
    ("interpolation: no turn over the pole", "grids/sphere.py", "& vector, -share, share", "& vector, share, share",
     "grids/test_grids.py"),
    ("interpolation: linear in pressure", "gridded/vertical.py",
     "(log_p - start) / np.maximum(_take_level(self._log_p, lower) - start, 1e-12)",
     "np.expm1(log_p - start) / np.maximum(np.expm1(_take_level(self._log_p, lower) - start), 1e-12)",
     "gridded/test_interpolation.py"),
    ("rain: a variance for a deviation", "precipitation/methods/letkf.py",
     "np.sqrt(self._error_variance(gauges.values))", "self._error_variance(gauges.values)", RAIN),
    ("rain: bounds without the gauge's error", "precipitation/methods/letkf.py", " + self._error_variance(mean)", "",
     RAIN),
    ("rain: flat cells for the sphere's", "precipitation/regridding.py", "angles if around else -np.cos(angles)",
     "angles", "precipitation/test_regridding.py"),
)]
# fmt: on


def copy_source(source: Path, target: Path) -> Path:
    """With its times, so that compiled kernels stay valid."""
    for name in ("cycleda", "flows", "tasks", "tests", "benchmarks"):
        shutil.copytree(source / name, target / name, symlinks=True)
    shutil.copy(source / "pyproject.toml", target)
    return target


def first_failure(copy: Path, *tests: str) -> str:
    """The test that fails, if any. The copy has a cache of its own, since what it trains may be wrong."""
    command = [sys.executable, "-m", "pytest", "-qx", "--tb=no", "-m", "not system", f"--basetemp={copy / 'tmp'}"]
    variables = os.environ | {"PYTHONPATH": str(copy), "CYCLEDA_CACHE": str(copy / "cache"), "COLUMNS": "300"}
    done = subprocess.run(
        [*command, *(f"tests/{name}" for name in tests)], cwd=copy, env=variables, capture_output=True, text=True
    )
    failed = re.search(r"^(?:FAILED|ERROR) \S+::(\w+)", done.stdout, re.MULTILINE)
    if done.returncode != bool(failed):
        sys.exit(f"The tests could not run:\n{done.stdout}{done.stderr}")
    return failed[1] if failed else ""


def find_killing_test(mutation: Mutation, unmutated: Path) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        path = (copy := copy_source(unmutated, Path(scratch))) / "cycleda" / mutation.file
        text = path.read_text(encoding="utf-8")
        path.write_text(text.replace(mutation.right, mutation.wrong), encoding="utf-8")
        if text.partition(mutation.right)[0].rpartition("\n\n\n")[2].startswith("@compiled"):
            for index in copy.rglob("*.nbi"):  # Numba would not notice that another file's kernel calls this one
                index.unlink()
        return first_failure(copy, mutation.tests)


def main(chosen: list[Mutation]) -> None:
    for mutation in chosen:
        if (ROOT / "cycleda" / mutation.file).read_text(encoding="utf-8").count(mutation.right) != 1:
            sys.exit(f"cycleda/{mutation.file} no longer has `{mutation.right}` just once. Update '{mutation.what}'.")
    results = json.loads(RESULTS.read_bytes()) if RESULTS.exists() else {}
    keyed = {mutation.key(): mutation for mutation in chosen}
    if pending := {key: mutation for key, mutation in keyed.items() if key not in results}:
        with tempfile.TemporaryDirectory() as scratch:
            unmutated = copy_source(ROOT, Path(scratch))
            if failed := first_failure(unmutated, *sorted({mutation.tests for mutation in pending.values()})):
                sys.exit(f"{failed} fails with nothing broken. Mend that first.")
            for key, mutation in pending.items():
                results[key] = find_killing_test(mutation, unmutated)
                write_atomically(RESULTS, json.dumps(results).encode())
                print(f"{mutation.what}: {results[key] or 'SURVIVED'}", file=sys.stderr)
    found = [(mutation.what, results[key]) for key, mutation in keyed.items()]
    print_table(("mutation", "noticed by"), [(what, test or "NO TEST") for what, test in found])
    conclude(
        [Target(f"of {len(found)} mutations, those that survive", sum(not test for _, test in found), floor=0, goal=0)]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="Only the mutations whose names hold one of these.")
    words = parser.parse_args().words or [""]
    main([mutation for mutation in MUTATIONS if any(word in mutation.what for word in words)])
