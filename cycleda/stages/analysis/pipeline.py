"""The stages of an analysis.

    observe members ──> average tiles ──> check observations ──> solve ──> update tiles ──> write members ──> conclude

No stage holds more than a few members or one tile, and a stage whose results are in the scratch does nothing. A small
analysis is the case of one tile, with the scratch in memory.
"""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cycleda.analysis import moisture
from cycleda.analysis.fourdvar.window import Trajectory
from cycleda.analysis.inflation import INFLATION, inflate_additively, with_inflation
from cycleda.analysis.letkf.lattice import Band
from cycleda.analysis.method import Fields, Method, MethodInputs, Solution, Tile, has_solve, recentre, whole_tile
from cycleda.analysis.refill import refill_members
from cycleda.analysis.state_layout import mean_state
from cycleda.analysis.variational.minimization import describe_shortfall
from cycleda.base.errors import InputError, RunError
from cycleda.base.memory import reuse_freed_memory
from cycleda.base.randomness import seeded_rng
from cycleda.base.threads import single_threaded_blas
from cycleda.grids.base import Floats
from cycleda.grids.fields import find_blow_up, mean_and_spread, stack_members, state_names, with_values
from cycleda.stages.analysis.additive import draw_differences
from cycleda.stages.analysis.carried import conclude_observations
from cycleda.stages.analysis.departures import TRAJECTORY_HOFX, Departures, hofx_name
from cycleda.stages.analysis.ensemble import StoredEnsemble
from cycleda.stages.analysis.inputs import AnalysisInputs
from cycleda.stages.analysis.scratch import FolderScratch, MemoryScratch, Scratch, remove_scratch
from cycleda.store import provenance

MIN_THREADED_VALUES = 2_000_000  # of the ensemble; in a smaller solve, threads cost more than they save

_SOLUTION = "solution"  # lists the other things that the solve left in the scratch
_MEAN, _INFLATION, _WINDOW_END = "solved_mean", "solved_inflation", "solved_window_end"


class Stage(NamedTuple):
    """One step of the pipeline."""

    name: str
    """A method of `Pipeline`."""
    split: str
    """What its tasks share out: `backgrounds`, `members` or `tiles`. Empty for a stage that is one task."""


def plan_stages(inputs: AnalysisInputs) -> list[Stage]:
    """Return the stages that this analysis's method needs, in order."""
    needs, solves = inputs.settings.needs, has_solve(inputs.settings.method_class)
    return [
        Stage("observe_members", "backgrounds"),
        Stage("average_tile", "tiles"),
        Stage("check_observations", ""),
        *[Stage("filter_tile", "tiles")] * needs.updated_mean,
        *[Stage("solve", "")] * solves,
        Stage("update_tile", "tiles"),
        Stage("write_members", "members"),
        Stage("conclude", ""),
    ]


def analyse_whole(inputs: AnalysisInputs, threads: int) -> None:
    """Take every stage in this process, on one tile in memory."""
    pipeline = Pipeline(inputs, 1, threads, MemoryScratch())
    parts: dict[str, list[Any]] = {
        "backgrounds": [list(inputs.backgrounds)],
        "members": [inputs.members],
        "tiles": [0],
        "": [],
    }
    for stage in plan_stages(inputs):
        getattr(pipeline, stage.name)(*parts[stage.split])


class Pipeline:
    """One task's view of an analysis. Its public methods are the stages.

    Args:
        inputs: The files and settings.
        tiles: Into how many bands of rows the grid is cut.
        threads: The cores that this task may use.
        scratch: Where the stages leave their results. By default, the folder `tiles`.
        time_limit: Makes the context in which each member, tile or global step is worked on.
    """

    def __init__(
        self,
        inputs: AnalysisInputs,
        tiles: int,
        threads: int = 1,
        scratch: Scratch | None = None,
        time_limit: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        self._inputs, self._threads, self._time_limit = inputs, threads, time_limit
        self._settings, self._needs = inputs.settings, inputs.settings.needs
        self._scratch = scratch or FolderScratch(inputs)
        if tiles > 1:
            reuse_freed_memory()
        self.background = StoredEnsemble(inputs, self._scratch, tiles)
        self._departures = Departures(inputs, self._scratch)

    def observe_members(self, numbers: list[int]) -> None:
        """Check some background members, and compute their H(x)."""
        due = [
            n for n in numbers if not (self._scratch.has(hofx_name("background", n)) and self.background.is_loaded(n))
        ]
        for batch in self._batches(due):
            with self._time_limit():
                self._departures.observe_background(self.background, batch)

    def average_tile(self, index: int) -> None:
        """Compute the background's mean and spread on one tile and, for a global solve, the means that it reads."""
        background, band = self.background, self.background.bands[index]
        times = background.times if has_solve(self._settings.method_class) else []
        if self._scratch.has(f"prior_{band}", *(background.mean_name(band, slot) for slot in times)):
            return
        with self._time_limit():
            members = background.read_rows(band.selection)
            self._scratch.write(f"prior_{band}", mean_and_spread(members))
            for slot in times:
                members = members if slot is None else background.read_rows(band.selection, slot)
                background.keep_mean(band, slot, members)

    def check_observations(self) -> None:
        """Write the background's mean, and decide which observations are assimilated."""
        inputs = self._inputs
        if self._departures.is_checked() and inputs.is_current(inputs.files.mean("background")):
            return
        with self._time_limit():
            prior = self._join("prior")
            inputs.write(inputs.files.mean("background"), prior)
            self._departures.check(prior, self._first_guess)

    def filter_tile(self, index: int) -> None:
        """Make one tile's local update ahead of the solve, for a method that starts from its mean."""
        band = self.background.bands[index]
        if not self._scratch.has(f"filtered_{band}", f"filtered_mean_{band}"):
            with self._time_limit():
                updated = self._update(band, [])[1]
                self._scratch.write(f"filtered_{band}", with_inflation(updated.ensemble, updated.inflation))
                self._scratch.write(f"filtered_mean_{band}", mean_state(updated.ensemble))

    def solve(self) -> None:
        """Take the method's global step, and leave its fields in the scratch for the tiles to read."""
        inputs, scratch = self._inputs, self._scratch
        window_kept = not self._needs.linear_model or inputs.is_current(inputs.files.window_start)
        if scratch.has(_SOLUTION) and scratch.has(*self._solved()) and window_kept:
            return
        inputs.prepare_method()
        with self._time_limit(), single_threaded_blas():
            solution = self._solve()
            names = []
            for name, fields in self._solved_fields(solution):
                scratch.write(name, fields)
                names.append(name)
            if trajectory := solution.trajectory or self._first_guess:
                inputs.write(inputs.files.window_start, trajectory.initial, trajectory.timing.start)
                self._departures.observe_trajectory(trajectory)
                scratch.write(_WINDOW_END, trajectory.states[-1])
                names += [TRAJECTORY_HOFX, _WINDOW_END]
        self._report(solution)
        scratch.write(_SOLUTION, xr.Dataset(attrs={"parts": " ".join([_SOLUTION, *names])}))

    def update_tile(self, index: int) -> None:
        """Update one tile, centre it on the solved mean, replace failed members, inflate, and bound the moisture."""
        band, scratch = self.background.bands[index], self._scratch
        if scratch.has(f"posterior_{band}", f"members_{band}"):
            return
        with self._time_limit():
            solved = self._solved()
            if self._needs.updated_mean:
                background, filtered = self.background.read_rows(band.selection), scratch.read(f"filtered_{band}")
                analysis, inflation = filtered, filtered[INFLATION].values if INFLATION in filtered else None
            else:
                background, updated = self._update(band, solved)
                analysis, inflation = updated.ensemble, updated.inflation
                del updated
            if _MEAN in solved:
                analysis = recentre(analysis, scratch.read(_MEAN, band.selection), background)
            analysis, amounts = self._complete(background, analysis, band, self._assimilates or _MEAN in solved)
            del background
            moments = with_inflation(mean_and_spread(analysis), inflation).assign_attrs(amounts)
        scratch.write(f"posterior_{band}", moments)
        scratch.write(f"members_{band}", analysis[state_names(analysis)])

    def write_members(self, numbers: list[int]) -> None:
        """Assemble some analysis members from the tiles, store them, and compute their H(x)."""
        inputs, files = self._inputs, self._inputs.files
        due = [
            number
            for number in numbers
            if not (
                self._scratch.has(hofx_name("analysis", number)) and inputs.is_current(files.member("analysis", number))
            )
        ]
        carried = self._scratch.read(_WINDOW_END).data_vars if _WINDOW_END in self._solved() else {}
        for batch in self._batches(due):
            with self._time_limit():
                members = {number: self._assemble(number, carried) for number in batch}
                for number, member in members.items():
                    inputs.write_member(number, member)
                self._departures.observe_analysis(members)

    def conclude(self) -> None:
        """Write the analysis mean, any inflation and the feedback, and remove the scratch."""
        inputs, files = self._inputs, self._inputs.files
        if self._scratch.in_memory or not inputs.is_done():
            with self._time_limit():
                parts, amounts = (
                    [self._scratch.read(f"posterior_{band}") for band in self.background.bands],
                    Counter[str](),
                )
                for part in parts:
                    amounts.update({name: value for name, value in part.attrs.items() if not isinstance(value, str)})
                moments = self.background.join(parts)
                if INFLATION in moments.variables:
                    inputs.write(files.inflation, moments[[INFLATION]])
                inputs.write(files.mean("analysis"), moments.drop_vars(INFLATION, errors="ignore"))
                inputs.write_model_bias(moments)
                if message := moisture.describe_bounds(dict(amounts)):
                    inputs.log(message)
                conclude_observations(inputs, self._scratch, feedback := self._departures.feedback(), moments)
                inputs.write(files.feedback, feedback)
        remove_scratch(inputs)

    def _batches(self, numbers: list[int]) -> list[list[int]]:
        """Members go one by one, unless all are in memory anyway and can share one pass of the operators."""
        return [numbers] if self._scratch.in_memory else [[number] for number in numbers]

    def _join(self, name: str) -> xr.Dataset:
        return self.background.join([self._scratch.read(f"{name}_{band}") for band in self.background.bands])

    @cached_property
    def _first_guess(self) -> Trajectory | None:
        return self._inputs.first_guess()

    @cached_property
    def _assimilates(self) -> bool:
        return self._needs.observations and len(self._departures.sites()[0]) > 0

    def _method(self, inputs: MethodInputs) -> Method:
        return self._settings.method_class(self._settings, inputs)

    def _solve(self) -> Solution:
        given = self._inputs.load_method_inputs(self.background.mean())
        if not self._assimilates and given.reanalysis is None:
            return Solution()
        updated_mean = self._join("filtered_mean") if self._needs.updated_mean else None
        given = replace(given, trajectory=self._first_guess, updated_mean=updated_mean, inflation=self._inflation({}))
        values = self.background.size * sum(field.size for field in self.background.template.values())
        given = replace(given, threads=self._threads if values >= MIN_THREADED_VALUES else 1)
        return self._method(given).solve(self.background, self._departures.observed())

    def _solved_fields(self, solution: Solution) -> Iterator[tuple[str, xr.Dataset]]:
        like = self.background.template

        def state(fields: Fields, dtype: type | None = None) -> xr.Dataset:
            variables = like.data_vars.variables.items()
            return xr.Dataset(
                {n: (v.dims, np.asarray(fields[n], dtype or v.dtype).reshape(v.shape), v.attrs) for n, v in variables}
            )

        if solution.mean is not None:
            yield _MEAN, state(solution.mean, float)
        if solution.inflation is not None:
            yield _INFLATION, with_inflation(like, solution.inflation)[[INFLATION]]
        if solution.members is not None:
            for index, member in zip(range(self.background.size), solution.members, strict=True):
                yield _solved_member(index), state(member)

    def _solved(self) -> list[str]:
        """The names of what the global solve left."""
        return self._scratch.read(_SOLUTION).attrs["parts"].split() if has_solve(self._settings.method_class) else []

    def _report(self, solution: Solution) -> None:
        inputs, history = self._inputs, solution.history
        for note in solution.notes:
            inputs.log(note)
        for warning in solution.warnings:
            inputs.log(warning, logging.WARNING)
        if history is None or history.empty:
            inputs.files.minimization.unlink(missing_ok=True)
            return
        inputs.write(inputs.files.minimization, history)
        if "gradient" in history and (cause := describe_shortfall(history, self._settings.minimization)):
            inputs.log(f"The minimization did not converge: {cause}. The analysis is what it reached.", logging.WARNING)

    def _inflation(self, rows: dict[str, slice]) -> Floats | None:
        """The factors that the previous analysis left on some rows, if inflation is adaptive."""
        if not self._settings.adaptive_inflation_std:
            return None
        if path := self._inputs.inflation:
            return provenance.read_part(path, rows, [INFLATION]).variables[INFLATION].values
        like = self.background.template.isel(rows)
        return np.ones(like.variables[state_names(like)[0]].shape)

    def _update(self, band: Band, solved: Sequence[str]) -> tuple[xr.Dataset, Tile]:
        """Return a band's background, and the method's local update of it or of the solved members."""
        scratch, whole = self._scratch, whole_tile(self.background.template)
        halo = band.with_halo(len(whole.positions), self._settings.weight_stride)
        rows = {band.axis: halo}
        members = background = self.background.read_rows(rows)
        if _solved_member(0) in solved:
            drawn = stack_members([scratch.read(_solved_member(n), rows) for n in range(self.background.size)])
            members = with_values(background, {name: drawn.variables[name].values for name in state_names(drawn)})
        inflation = scratch.read(_INFLATION, rows)[INFLATION].values if _INFLATION in solved else self._inflation(rows)
        tile = Tile(members, whole.positions[halo], whole.radius_km, inflation)
        if self._assimilates:
            method, (used, latitude, longitude) = (
                self._method(MethodInputs(np.random.default_rng(0), threads=self._threads)),
                self._departures.sites(),
            )
            near = used if len(self.background.bands) == 1 else used[method.in_reach(latitude, longitude, tile)]
            tile = method.update(tile, self._departures.observed(near))
        if halo == band.rows:
            return background, tile
        own = {band.axis: slice(band.first - halo.start, band.stop - halo.start)}
        cut = with_inflation(tile.ensemble, tile.inflation).isel(own)
        return background.isel(own), replace(
            tile, ensemble=cut, inflation=cut[INFLATION].values if INFLATION in cut else None
        )

    def _complete(
        self, background: xr.Dataset, analysis: xr.Dataset, band: Band, assimilated: bool
    ) -> tuple[xr.Dataset, dict[str, float]]:
        """Replace failed members, add forecast differences and bound the moisture, each point on its own."""
        if problem := find_blow_up(analysis):
            raise RunError(f"the analysis is absurd: {problem}. Check the observations and their errors")
        inputs, additive, size = self._inputs, self._settings.additive_inflation, len(self._inputs.members)
        if inputs.failed:
            analysis = refill_members(analysis, size, seeded_rng(inputs.seed, "refill", inputs.time))
        if additive and assimilated:
            random = seeded_rng(inputs.seed, "additive", inputs.time)
            differences = draw_differences(additive, inputs.archive, inputs.time, analysis, band.selection, random)
            analysis = inflate_additively(analysis, differences, additive.scale)
            if problem := find_blow_up(analysis):
                advice = "Give differences, not whole forecasts" if additive.path else "Lower its scale"
                raise InputError(
                    f"{additive.path or 'analysis.additive_inflation'}: with these added, {problem}. {advice}."
                )
        return moisture.bound_moisture(analysis, background) if assimilated or inputs.failed else (analysis, {})

    def _assemble(self, number: int, carried: Fields) -> xr.Dataset:
        """A survivor keeps whatever else it carries. A replacement carries nothing, and so draws new patterns."""
        inputs, bands, names = self._inputs, self.background.bands, state_names(self.background.template)
        selection = {"member": inputs.members.index(number)}
        parts = [self._scratch.read(f"members_{band}", selection, names).variables for band in bands]
        state = {
            n: np.concatenate([part[n].values for part in parts], parts[0][n].dims.index(bands[0].axis)) for n in names
        }
        survivor = number in inputs.backgrounds
        member = self.background.whole(number if survivor else inputs.members[0])
        member = member.assign(carried) if carried else member  # such as the winds on the cell faces
        return with_values(member if survivor else member[names], state)


def _solved_member(index: int) -> str:
    return f"solved_member_{index}"
