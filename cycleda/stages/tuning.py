"""Tuning a run's error statistics, and writing the settings that follow."""

import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import yaml

from cycleda.analysis.base import Observed
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.analysis.tuning.error_factors import (
    BACKGROUND,
    MIN_VALUES,
    Case,
    WindowCase,
    consistency,
    error_factors,
)
from cycleda.analysis.tuning.length_scales import CannotFit, Fit, fit_length
from cycleda.base.errors import InputError, warn
from cycleda.base.files import write_atomically
from cycleda.base.sizes import format_size
from cycleda.base.times import parse_time
from cycleda.grids.fields import stack_members
from cycleda.observations.operators.hofx import locate, observe
from cycleda.observations.qc.background_check import ASSIMILATED
from cycleda.observations.weighting import as_analysed, without_huber_weights
from cycleda.report.tuning import plot_tuning
from cycleda.settings.experiment import Experiment
from cycleda.stages.method_inputs import load_method_inputs
from cycleda.stages.windows import cycle_window, first_guess
from cycleda.store import provenance
from cycleda.store.covariances import read_covariance
from cycleda.store.run import Cycle, experiment_of
from cycleda.store.status import run_status

MAX_CYCLES = 120  # whose departures are used
ENOUGH_VALUES = 40_000  # for the error factors, which take two analyses of each cycle in each iteration
BYTES_PER_VALUE = 32  # of a cycle's members and historical samples, which those analyses hold up to 8 times

_CONTROLS = {"q": ("rh",), "mslp": ("ps",), "radial_velocity": ("u", "v")} | {
    name: (name,) for name in ("u", "v", "t", "rh", "ps", "qr", "qs", "qg", "x")
}


@dataclass(frozen=True)
class Tuning:
    """What `tune_run` found."""

    fits: dict[str, Fit]
    """The length scale of each observed variable, or of the wind, that could be fitted."""
    factors: pd.DataFrame
    """The result of `error_factors`."""
    ratios: pd.DataFrame
    """The result of `consistency`."""
    folder: Path
    """Where tuned.yaml and fits.png are."""


def tune_run(run: Path, out: Path, iterations: int, progress: Callable[[int], Callable[[], object]]) -> Tuning:
    """Estimate length scales and error factors from the later half of a run, and write settings that use them.

    Args:
        run: The run's directory.
        out: The folder for tuned.yaml and fits.png.
        iterations: Of the error factors.
        progress: Is given the number of steps, and returns the function that counts one.

    Raises:
        InputError: The cycles that keep their members assimilated too few values, or the ensemble is too large to hold.
    """
    experiment = experiment_of(run)
    done = [one for one in run_status(run)["cycles"] if one["state"] == "done" and one["flags"].get(ASSIMILATED)]
    cycles = [Cycle(run, parse_time(one["cycle"])) for one in done[len(done) // 2 :][-MAX_CYCLES:]]
    _require_memory(experiment, cycles)
    tables = {cycle: _read_assimilated(cycle) for cycle in cycles}
    whole = [cycle for cycle in reversed(cycles) if cycle.kept_backgrounds() and len(tables[cycle])]
    if experiment.analysis.needs.linear_model:  # which starts from the state of a cold start, and that is not kept
        whole = [cycle for cycle in whole if not cycle.starts_cold]
    counts = np.cumsum([len(tables[cycle]) for cycle in whole])
    if not whole or counts[-1] < MIN_VALUES:
        raise InputError(
            f"{run}: its later cycles that keep their members assimilated {counts[-1] if whole else 0} values, and "
            f"tuning needs {MIN_VALUES}. Run more cycles."
        )
    cases = [partial(_load_case, cycle, tables[cycle]) for cycle in whole[: np.searchsorted(counts, ENOUGH_VALUES) + 1]]
    factors = error_factors(cases, experiment.analysis, iterations, progress(iterations * len(cases)))
    moments = [part for cycle, table in tables.items() for part in _split_by_slot(cycle, table)]
    fits, ratios = (
        _fit_lengths(experiment, _covariance_form(experiment), moments),
        consistency(pd.concat(tables.values(), ignore_index=True)),
    )
    if few := [" ".join(kind) for kind in ratios.index if kind not in factors.columns]:
        warn(f"there are fewer than {MIN_VALUES} values of {', '.join(few)}, so their errors stay as they are.")
    if (change := factors.pct_change().iloc[-1].abs()).max() > 0.05:
        warn(f"the factor of {' '.join(change.idxmax())} still moves by {change.max():.0%}. Raise --iterations.")

    picture = io.BytesIO()
    plot_tuning(fits, factors).savefig(picture, format="png", dpi=110)
    write_atomically(out / "fits.png", picture.getvalue())
    settings = _build_tuned_settings(experiment, fits, factors.iloc[-1].to_dict())
    write_atomically(out / "tuned.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True).encode())
    return Tuning(fits, factors, ratios, out)


def _require_memory(experiment: Experiment, cycles: list[Cycle]) -> None:
    for cycle in cycles[-1:]:
        history = experiment.analysis.used_history
        count = experiment.ensemble.size + (history.samples if history else 0)
        rows, columns = StateLayout.of(provenance.read(cycle.files.mean("background"))).shape
        needed, memory = BYTES_PER_VALUE * count * rows * columns, psutil.virtual_memory().total
        if needed > memory:
            raise InputError(
                f"{cycle.run}: tuning holds its members and samples in about {format_size(needed)}, and this machine "
                f"has {format_size(memory)}. Use a larger one, or tune a run with a smaller domain or fewer members."
            )


def _read_assimilated(cycle: Cycle) -> pd.DataFrame:
    """Those with equivalents from elsewhere have no O-A, and are left out. The estimates assume least squares."""
    table = provenance.read_table(cycle.files.feedback)
    return without_huber_weights(as_analysed(table[(table["flag"] == ASSIMILATED) & table["o_minus_a"].notna()]))[0]


def _split_by_slot(cycle: Cycle, table: pd.DataFrame) -> list[pd.DataFrame]:
    """Errors move with the flow, so in 4D-Var only values of one time are paired."""
    if not cycle.experiment.analysis.needs.linear_model:
        return [table]
    return [rows for _, rows in cycle_window(cycle).by_slot(table)]


def _load_case(cycle: Cycle, table: pd.DataFrame) -> Case | WindowCase:
    background, experiment = (
        stack_members([provenance.read(path) for path in cycle.kept_backgrounds()]),
        cycle.experiment,
    )
    inputs = load_method_inputs(experiment.analysis, mean_state(background), cycle.time, experiment.seed, cycle)
    if experiment.analysis.needs.linear_model:
        analysis = Trajectory.of(experiment.model, cycle_window(cycle), provenance.read(cycle.files.window_start))
        return WindowCase(table, replace(inputs, trajectory=first_guess(cycle)), analysis)
    seen = observe(background, table)
    seen += table["background"].to_numpy() - seen.mean(axis=0)  # which may be from each observation's own time
    placed = table.assign(reported_pressure=table["pressure"], pressure=locate(mean_state(background), table).pressure)
    return Case(background, Observed(placed, seen), inputs)


def _covariance_form(experiment: Experiment) -> str:
    """The form of the B that the run has, or would have. A storm-scale one is univariate whatever the settings say."""
    model, covariance = experiment.model, experiment.analysis.covariance
    if covariance.path:
        return read_covariance(Path(covariance.path), model.grid()).attrs["form"]
    return "univariate" if model.resolves_storms else covariance.form


def _fit_lengths(experiment: Experiment, form: str, tables: list[pd.DataFrame]) -> dict[str, Fit]:
    grid, fits = experiment.model.grid(), {}
    groups = {name: (name,) for table in tables for name in table["variable"].unique()}
    if form == "balanced" and groups.keys() >= {"u", "v"}:
        groups = {"wind": groups.pop("u") + groups.pop("v")} | groups  # type: ignore[assignment]
    for name, variables in groups.items():
        rotational = form == "balanced" and name in ("wind", "radial_velocity")
        try:
            fits[name] = fit_length([one[one["variable"].isin(variables)] for one in tables], grid, rotational)
        except CannotFit as error:
            warn(f"no length scale for {name}: {error}.")
    return fits


def _build_tuned_settings(
    experiment: Experiment, fits: dict[str, Fit], factors: dict[tuple[str, str], float]
) -> dict[str, Any]:
    """The whole experiment. The background's factor is kept only for 3dvar: an ensemble sets its own spread."""
    settings, background = experiment.resolved(), factors.pop(BACKGROUND)
    covariance, errors = settings["analysis"]["covariance"], settings["observations"]["error_factors"]
    for name, fit in sorted(fits.items(), key=lambda item: item[1].pairs.sum()):
        controls = ("psi", "chi") if fit.rotational else _CONTROLS.get(name, ())
        covariance["length_km"] |= dict.fromkeys(controls, float(f"{fit.length_km:.3g}"))
    if (needs := experiment.analysis.needs).static_covariance and not (needs.ensemble or needs.linear_model):
        covariance["std_factor"] = round(covariance["std_factor"] * background, 3)
    for (platform, variable), factor in factors.items():
        errors.setdefault(platform, {})[variable] = round(errors.get(platform, {}).get(variable, 1) * factor, 3)
    return settings
