"""The LETKF solver beside NEDAS and batched NumPy: `make bench-letkf`.

Ours is timed through `cycleda.letkf`, with its checks, search and localization. The peers are handed each point's
observations and weights ready-made. Times are CPU time on one core, the best of several interleaved rounds.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from unittest.mock import patch

import numpy as np
from numba import njit
from rich.console import Console
from rich.table import Table
from scipy.ndimage import gaussian_filter1d
from threadpoolctl import threadpool_limits

import cycleda
from benchmarks.targets import Target, conclude
from cycleda.analysis.letkf import inverse_sqrt, simd, transform
from cycleda.analysis.letkf.localization import CUT_OFF
from cycleda.analysis.letkf.numba_internals import BLOCK, scale_row
from cycleda.base.threads import usable_cores
from cycleda.grids.base import Floats

VARIABLES, POINTS, ROUNDS = 5, 4000, 7
# members, local observations, precision, and the floor and the goal of the speed-up over NEDAS
CASES = [
    (20, 150, "float64", 3.8, 4),
    (40, 150, "float64", 6.2, 6),
    (300, 10, "float64", 100, 100),
    (40, 150, "float32", 9, 10),
]
AGREEMENT = {"float64": (1e-11, 1e-8), "float32": (2e-5, 1e-3)}  # the floor and the goal


@dataclass(frozen=True)
class Problem:
    """Points on a line, each with exactly `local` observations in reach, and errors as large as the spread."""

    ensemble: Floats
    equivalents: Floats
    values: Floats
    local: int

    @classmethod
    def draw(cls, members: int, local: int, points: int) -> "Problem":
        random = np.random.default_rng(members)
        noise = random.standard_normal((members + 1, points + local - 1, VARIABLES))
        fields = gaussian_filter1d(noise, local / 16, axis=1)
        fields /= fields.std()
        seen = fields[:, np.arange(fields.shape[1]), random.integers(VARIABLES, size=fields.shape[1])]
        values = seen[0] + random.standard_normal(seen.shape[1])
        return cls(fields[1:, local // 2 :][:, :points].copy(), seen[1:].copy(), values, local)

    @property
    def sigma(self) -> float:
        return self.local / 2 / CUT_OFF

    def ours(self, precision: str, threads: int = 1) -> Floats:
        points, sites = np.arange(self.ensemble.shape[1]) + (self.local - 1) / 2, np.arange(len(self.values))
        arguments = self.ensemble, self.equivalents, self.values, 1.0, points, sites, self.sigma
        return cycleda.letkf(*arguments, precision=precision, threads=threads)

    def ready_made(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """For the first points: x[n, variable, k], the equivalents [n, k, p], the values [n, p] and root weights."""
        rows = np.arange(count)[:, None] + np.arange(self.local)
        roots = np.exp(-0.25 * ((np.arange(self.local) - (self.local - 1) / 2) / self.sigma) ** 2)
        x, y = self.ensemble[:, :count].transpose(1, 2, 0), self.equivalents[:, rows].transpose(1, 0, 2)
        return x.copy(), y.copy(), self.values[rows], roots


def nedas(x: Floats, y: Floats, values: Floats, roots: Floats, use_eigen: bool) -> Floats:
    from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights as weights

    errors, rotation = np.ones(len(roots)), np.eye(x.shape[2])
    return np.stack([x[i] @ weights(values[i], errors, y[i], roots, rotation, use_eigen) for i in range(len(x))])


def batched_numpy(x: Floats, y: Floats, values: Floats, roots: Floats) -> Floats:
    members, mean, centre = x.shape[2], x.mean(axis=2, keepdims=True), y.mean(axis=1)
    s, d = (y - centre[:, None]) * roots, (values - centre) * roots
    eigenvalues, vectors = np.linalg.eigh((members - 1) * np.eye(members) + s @ s.mT)
    along = (x - mean) @ vectors
    shift = (along / eigenvalues[:, None]) @ (vectors.mT @ (s @ d[..., None]))
    return mean + shift + (along * np.sqrt((members - 1) / eigenvalues)[:, None]) @ vectors.mT


def best_seconds(runs: dict[str, Callable[[], object]], clock: Callable[[], float]) -> dict[str, float]:
    best = dict.fromkeys(runs, np.inf)
    for _ in range(ROUNDS):
        for name, run in runs.items():
            started = clock()
            run()
            best[name] = min(best[name], clock() - started)
    return best


def peak_flops(precision: str) -> float:
    a = np.ones((1000, 1000), precision)
    return 2e9 / best_seconds({"": lambda: a @ a}, time.process_time)[""]


def product_flops(problem: Problem, precision: str) -> float:
    """The operations in one point's matrix products, padding included, counted by running the uncompiled solver."""
    x, y, _, roots = (part[0] if part.ndim > 1 else part for part in problem.ready_made(1))
    members, flops = len(y), [0.0]
    work = transform.make_workspace(members, VARIABLES, problem.local, precision)
    work.s[:], work.d[:] = 0, 0
    work.s.reshape(-1, simd.padded(members))[: problem.local, :members] = (
        (y - y.mean(axis=0)) * roots / np.sqrt(members - 1)
    ).T

    def general(*arguments: object) -> None:
        flops[0] += 2 * np.prod(np.array(arguments[3]))
        simd.multiply(*arguments)

    def symmetric(*arguments: object) -> None:
        depth, side = np.array(arguments[3])
        flops[0] += depth * side * (side + BLOCK)
        simd.multiply_symmetric(*arguments)

    @njit
    def scale(out: Floats, start: int, source: Floats, origin: int, size: int, factor: float, add: bool) -> None:
        scale_row(out, start, source, origin, size, factor, add)  # an intrinsic, which Python cannot call

    counted = {"multiply": general, "multiply_symmetric": symmetric}
    spaces = {
        name: getattr(transform, name).py_func for name in ("_solve_in_ensemble_space", "_solve_in_observation_space")
    }
    with (
        patch.multiple(inverse_sqrt, _sum_series=inverse_sqrt._sum_series.py_func, scale_row=scale, **counted),
        patch.multiple(transform, apply_inverse_sqrt=inverse_sqrt.apply_inverse_sqrt.py_func, **spaces, **counted),
    ):
        transform.transform.py_func(x, problem.local, 1.0, work)
    return flops[0]


def compare(members: int, local: int, precision: str, floor: float, goal: float) -> tuple[list[str], list[Target]]:
    problem, few = Problem.draw(members, local, POINTS), 20 if members > 100 else 400
    given = problem.ready_made(few)
    peers = {name: partial(nedas, *given, name == "eigen") for name in ("eigen", "svd")}
    peers["numpy"] = partial(batched_numpy, *given)
    ours = problem.ours(precision)[:, :few].transpose(1, 2, 0)
    difference = max(np.abs(peer() - ours).max() for peer in peers.values())
    seconds = best_seconds(peers | {"ours": partial(problem.ours, precision)}, time.process_time)
    own, rival, plain = seconds["ours"] / POINTS, min(seconds["eigen"], seconds["svd"]) / few, seconds["numpy"] / few
    share = product_flops(problem, precision) / own / peak_flops(precision)
    times = [f"{1e6 * value:,.1f}" for value in (own, rival, plain)]
    row = [str(members), str(local), precision, *times, f"{rival / own:.1f}", f"{difference:.0e}"]
    name = f"k {members}, p {local}, {precision}"
    return [*row, f"{share:.0%}"], [
        Target(f"{name}: speed-up over NEDAS", rival / own, floor, goal, higher_is_better=True),
        Target(f"{name}: differs by", difference, *AGREEMENT[precision]),
    ]


def two_thread_gain() -> float:
    problem = Problem.draw(40, 150, 50_000)
    seconds = best_seconds({str(n): partial(problem.ours, "float64", n) for n in (1, 2)}, time.perf_counter)
    return seconds["1"] / seconds["2"]


def main() -> None:
    try:
        nedas(*Problem.draw(4, 4, 1).ready_made(1), True)
    except ImportError as error:
        sys.exit(f"The comparison needs NEDAS ({error}): pip install 'NEDAS[jit]'")
    headings = "k", "p", "precision", "cycleda", "NEDAS", "NumPy", "speed-up", "differs by", "of peak"
    table, targets = Table(*headings, title="CPU microseconds for one local analysis of 5 variables", box=None), []
    with threadpool_limits(1):
        for case in CASES:
            row, own = compare(*case)
            table.add_row(*row)
            targets += own
        Console(width=120).print(table)
        peaks = ", ".join(f"{peak_flops(precision) / 1e9:.0f} GFLOP/s in {precision}" for precision in AGREEMENT)
        print(f"The peak is BLAS on 1000 x 1000 matrices: {peaks}.")
        gain = two_thread_gain()
    what = f"two threads over one on {usable_cores()} cores, by the clock"
    conclude([*targets, Target(what, gain, floor=1.7, goal=1.7, higher_is_better=True)])


if __name__ == "__main__":
    main()
