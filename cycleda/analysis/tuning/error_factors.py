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
    """What one analysis was made from: its members, its assimilated observations and its method's other inputs."""

    background: xr.Dataset
    observed: Observed
    inputs: MethodInputs


@dataclass(frozen=True)
class WindowCase:
    """What one 4D-Var analysis was made from, with the background in its inputs, and the trajectory that it found."""

    table: pd.DataFrame
    inputs: MethodInputs
    analysis: Trajectory


def error_factors(
    cases: Sequence[Callable[[], Case | WindowCase]],
    settings: AnalysisSettings,
    iterations: int,
    on_case: Callable[[], object],
) -> pd.DataFrame:
    """Find the factors on the errors that make the cost at the minimum what it is expected to be.

        s_o^2 = 2 J_o / (n - Tr HK) for each kind of observation,    s_b^2 = 2 J_b / Tr HK

    The trace is the mean of xi' R^-1/2 HK R^1/2 xi over random signs xi. Kinds with fewer than MIN_VALUES keep their
    errors. In 4D-Var B stays as it is, as in Choi et al. (2017): an unfinished minimization leaves J_b too small.

    Args:
        cases: Each loads one analysis's inputs, which are analysed twice in each iteration.
        settings: Of those analyses.
        iterations: Each starts from the factors of the one before.
        on_case: Is called after each case of each iteration.

    Returns:
        The factors on the standard deviations, with a row for each iteration and a column for each (platform, variable)
        and for BACKGROUND.
    """
    factors: dict[tuple[str, str], float] = {}
    history = []
    for _ in range(iterations):
        parts = []
        for number, load in enumerate(cases):
            case, how = load(), (settings, factors, seeded_rng(number, "trace"))
            parts.append(_cost_terms(case, *how) if isinstance(case, Case) else _window_cost_terms(case, *how))
            on_case()
        sums = pd.concat(parts).groupby(KIND).sum()
        squares = (sums["j_o"] / (sums["count"] - sums["trace"]))[sums["count"] >= MIN_VALUES].to_dict()
        squares[BACKGROUND] = sums["j_b"].sum() / sums["trace"].sum() if "j_b" in sums else 1.0
        factors = {
            kind: factors.get(kind, 1) * float(np.clip(square, 0.04, 25)) ** 0.5 for kind, square in squares.items()
        }
        history.append(factors)
    return pd.DataFrame(history, index=pd.RangeIndex(1, iterations + 1, name="iteration"))


def consistency(feedback: pd.DataFrame) -> pd.DataFrame:
    """Compute the ratios of diagnosed to assumed standard deviations (Desroziers et al. 2005).

        R = <(O-A)(O-B)>,    HBH' = <(A-B)(O-B)>

    Args:
        feedback: Assimilated rows. HBH' is held against their ensemble variance.

    Returns:
        `count`, `observation` and `background` by platform and variable. A variance that is not positive gives NaN.
    """
    before, after = feedback["o_minus_b"], feedback["o_minus_a"]
    terms = {"r": after * before, "b": (before - after) * before, "error": feedback["error"] ** 2}
    means = feedback[KIND].assign(**terms, spread=feedback["background_spread"] ** 2).groupby(KIND).mean()
    ratios = {"observation": means["r"] / means["error"], "background": means["b"] / means["spread"]}
    return pd.DataFrame(
        {"count": feedback.groupby(KIND).size()} | {k: r.where(r > 0) ** 0.5 for k, r in ratios.items()}
    )


def _cost_terms(
    case: Case, settings: AnalysisSettings, factors: dict[tuple[str, str], float], random: np.random.Generator
) -> pd.DataFrame:
    """Twice each value's part of J_o and J_b, and its part of the trace."""
    table, seen, scale = case.observed.table, case.observed.equivalents, factors.get(BACKGROUND, 1)
    error = _scale_errors(table, factors)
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


def _window_cost_terms(
    case: WindowCase, settings: AnalysisSettings, factors: dict[tuple[str, str], float], random: np.random.Generator
) -> pd.DataFrame:
    """Both come from whole analyses with the full model: the trace from one more, of values with noise added."""
    table, background = case.table.assign(error=_scale_errors(case.table, factors)), case.inputs.trajectory
    assert background is not None
    signs = random.choice([-1.0, 1.0], len(table))
    with single_threaded_blas():
        sqrt = Var4D(settings, case.inputs).covariance_sqrt(background, table)
        analyse = partial(minimize_window, background, sqrt=sqrt, settings=settings.minimization)
        residual = (analyse(table).trajectory if factors else case.analysis).departures(table)
        noisy = analyse(table.assign(value=table["value"] + signs * table["error"])).trajectory
    return table[KIND].assign(count=1, j_o=residual**2, trace=signs * (residual - noisy.departures(table)))


def _scale_errors(table: pd.DataFrame, factors: dict[tuple[str, str], float]) -> Floats:
    kinds = zip(table["platform"], table["variable"], strict=True)
    return table["error"].to_numpy() * [factors.get(kind, 1) for kind in kinds]
