"""Factors on the assumed errors (Desroziers and Ivanov 2001), and Desroziers' (2005) consistency ratios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from cycleda.analysis.fourdvar.method import Var4D, minimize_window
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.method import MethodInputs, Observed
from cycleda.analysis.settings import AnalysisSettings
from cycleda.analysis.state_layout import StateLayout, mean_state
from cycleda.base.randomness import seeded_rng
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.observations.operators.hofx import observe

KIND = ["platform", "variable"]
BACKGROUND = ("background", "all")
MIN_VALUES = 50


@dataclass(frozen=True)
class Case:
    """What one analysis was made from."""

    background: xr.Dataset
    observed: Observed
    inputs: MethodInputs


@dataclass(frozen=True)
class WindowCase:
    """The same for 4D-Var, whose inputs hold the background, and the trajectory that it found."""

    table: pd.DataFrame
    inputs: MethodInputs
    analysis: Trajectory


def error_factors(
    cases: Sequence[Callable[[], Case | WindowCase]],
    settings: AnalysisSettings,
    iterations: int,
    each: Callable[[], object],
) -> pd.DataFrame:
    """The factors [iteration, kind] that make the cost at the minimum what it is expected to be.

    s_o^2 = 2 J_o / (n - Tr HK) for each kind of observation, and s_b^2 = 2 J_b / Tr HK. The trace is the mean of
    xi' R^-1/2 HK R^1/2 xi over random signs xi. Kinds with few values keep their errors. `each` is told of each case.
    In 4D-Var B stays as it is, as in Choi et al. (2017): an unfinished minimization leaves J_b too small.
    """
    factors: dict[tuple[str, str], float] = {}
    history = []
    for _ in range(iterations):
        parts = []
        for number, load in enumerate(cases):
            case, how = load(), (settings, factors, seeded_rng(number, "trace"))
            parts.append(_terms(case, *how) if isinstance(case, Case) else _window_terms(case, *how))
            each()
        sums = pd.concat(parts).groupby(KIND).sum()
        squares = (sums["j_o"] / (sums["count"] - sums["trace"]))[sums["count"] >= MIN_VALUES].to_dict()
        squares[BACKGROUND] = sums["j_b"].sum() / sums["trace"].sum() if "j_b" in sums else 1.0
        factors = {
            kind: factors.get(kind, 1) * float(np.clip(square, 0.04, 25)) ** 0.5 for kind, square in squares.items()
        }
        history.append(factors)
    return pd.DataFrame(history, index=pd.RangeIndex(1, iterations + 1, name="iteration"))


def consistency(feedback: pd.DataFrame) -> pd.DataFrame:
    """Diagnosed over assumed standard deviations, by kind: <(O-A)(O-B)> is R, and <(A-B)(O-B)> is HBH'."""
    before, after = feedback["o_minus_b"], feedback["o_minus_a"]
    terms = {"r": after * before, "b": (before - after) * before, "error": feedback["error"] ** 2}
    means = feedback[KIND].assign(**terms, spread=feedback["background_spread"] ** 2).groupby(KIND).mean()
    ratios = {"observation": means["r"] / means["error"], "background": means["b"] / means["spread"]}
    return pd.DataFrame(
        {"count": feedback.groupby(KIND).size()} | {k: r.where(r > 0) ** 0.5 for k, r in ratios.items()}
    )


def _terms(
    case: Case, settings: AnalysisSettings, factors: dict[tuple[str, str], float], random: np.random.Generator
) -> pd.DataFrame:
    """Twice each value's part of J_o and J_b, and its part of the trace."""
    table, seen, scale = case.observed.table, case.observed.equivalents, factors.get(BACKGROUND, 1)
    error = _errors(table, factors)
    layout, centre = StateLayout.of(case.background), seen.mean(axis=0)
    members = layout.pack(case.background)
    background = layout.unpack(case.background, members.mean(axis=0) + scale * (members - members.mean(axis=0)))
    changes = {
        "covariance": settings.covariance.model_copy(
            update={"std_factor": scale * settings.covariance.std_factor, "follow_departures": False}
        ),
        "minimization": settings.minimization.model_copy(update={"outer_loops": 1}),
    }
    samples = None if case.inputs.samples is None else [scale * sample for sample in case.inputs.samples]
    method = settings.method_class(settings.model_copy(update=changes), replace(case.inputs, samples=samples))
    before = observe(mean_state(background), case.observed.as_reported())

    def response(departures: Floats) -> Floats:
        """HK d, with both in units of the errors."""
        observed = Observed(
            table.assign(value=centre + error * departures, error=error), centre + scale * (seen - centre)
        )
        return (observe(mean_state(method(background, observed)), observed.as_reported()) - before) / error

    departures, signs = (table["value"].to_numpy() - centre) / error, random.choice([-1.0, 1.0], len(table))
    drawn = response(departures)
    residual = departures - drawn
    return table[KIND].assign(count=1, j_o=residual**2, j_b=drawn * residual, trace=signs * response(signs)).dropna()


def _window_terms(
    case: WindowCase, settings: AnalysisSettings, factors: dict[tuple[str, str], float], random: np.random.Generator
) -> pd.DataFrame:
    """Both come from whole analyses with the full model: the trace from one more, of values with noise added."""
    table, background = case.table.assign(error=_errors(case.table, factors)), case.inputs.trajectory
    assert background is not None
    signs = random.choice([-1.0, 1.0], len(table))
    with single_threaded_blas():
        sqrt = Var4D(settings, case.inputs).covariance_sqrt(background, table)
        analyse = partial(minimize_window, background, sqrt=sqrt, settings=settings.minimization)
        residual = (analyse(table).trajectory if factors else case.analysis).departures(table)
        noisy = analyse(table.assign(value=table["value"] + signs * table["error"])).trajectory
    return table[KIND].assign(count=1, j_o=residual**2, trace=signs * (residual - noisy.departures(table)))


def _errors(table: pd.DataFrame, factors: dict[tuple[str, str], float]) -> Floats:
    kinds = zip(table["platform"], table["variable"], strict=True)
    return table["error"].to_numpy() * [factors.get(kind, 1) for kind in kinds]
