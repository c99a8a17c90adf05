"""The analysis of one cycle."""

from functools import partial
from pathlib import Path

import xarray as xr

from cycleda.analysis import METHODS
from cycleda.analysis.base import Observed
from cycleda.analysis.refill import refill
from cycleda.base.errors import RunError
from cycleda.base.randomness import generator
from cycleda.grids.fields import blow_up, mean_and_spread, stack, state_names, with_values
from cycleda.observations.feedback import compare
from cycleda.observations.operators import observe
from cycleda.store import sealed
from cycleda.store.run import Cycle
from cycleda.tasks.base import step, time_limit


@step
def analyse(cycle: Cycle, observations: Path, failed: list[int]) -> Path:
    """Analyse the members that succeeded, and then replace those that did not."""
    experiment, files = cycle.experiment, cycle.files
    survivors = [member for member in cycle.members if member not in failed]
    sources = [files.member("background", member) for member in survivors]
    targets = [files.member("analysis", member) for member in survivors + failed]
    made_from = cycle.fingerprint("analysis", ("analysis", "observations", "ensemble"), observations, sources)
    outputs = [files.feedback, files.mean("background"), files.mean("analysis"), *targets]
    if all(sealed.is_current(path, made_from) for path in outputs):
        return files.feedback

    with time_limit(cycle):
        members = [sealed.read(path) for path in sources]
        background = stack(members)
        prior = mean_and_spread(background)
        table = sealed.read_table(observations)
        comparison = compare(table, partial(observe, background), prior, experiment.observations, members=survivors)
        observed = Observed(*comparison.accepted())
        method = METHODS[experiment.analysis.method](experiment.analysis)
        analysis = method(background, observed) if len(observed.table) else background
        if problem := blow_up(analysis):
            raise RunError(f"the analysis is absurd: {problem}. Check the observations and their errors")
        feedback = comparison.feedback(partial(observe, analysis), used=experiment.analysis.method != "none")
        analysis = refill(analysis, len(targets), generator(experiment.seed, "refill", cycle.time))

    for index, path in enumerate(targets):
        sealed.write(path, made_from, _member(analysis, index, members), cycle.time)
    sealed.write(files.mean("background"), made_from, prior, cycle.time)
    sealed.write(files.mean("analysis"), made_from, mean_and_spread(analysis), cycle.time)
    sealed.write(files.feedback, made_from, feedback, cycle.time)
    return files.feedback


def _member(analysis: xr.Dataset, index: int, backgrounds: list[xr.Dataset]) -> xr.Dataset:
    """A survivor keeps whatever else it carries. A replacement carries nothing, and so draws new patterns."""
    names = state_names(analysis)
    carrier = backgrounds[index] if index < len(backgrounds) else backgrounds[0][names]
    member = with_values(carrier, {name: analysis.variables[name].values[index] for name in names})
    return member.drop_vars("precip") if "precip" in member.variables else member
