"""Overrides that make any experiment small."""

from datetime import timedelta

from cycleda.settings.kinds import load_settings
from cycleda.settings.precipitation import Precipitation
from cycleda.settings.sets import ExperimentSet


def shrinking_overrides(settings, variables):
    """MAX_CYCLES and MAX_MEMBERS among the variables replace the usual caps."""
    if isinstance(settings, Precipitation):
        last = settings.start + timedelta(int(variables.get("MAX_CYCLES", 2)) - 1)
        return [f"end={min(last, settings.end or last)}"]
    if isinstance(settings, ExperimentSet):
        return [
            f"seeds=[{settings.seeds[0]}]",
            *shrinking_overrides(next(iter(settings.experiments.values())), variables),
        ]
    cheap = settings.model.kind == "lorenz96"
    cycles = int(variables.get("MAX_CYCLES", 24 if cheap else 2))
    members = min(int(variables.get("MAX_MEMBERS", 20 if cheap else 4)), settings.ensemble.size)
    changes = [f"cycles={min(cycles, settings.cycles or cycles)}", f"ensemble.size={members}"]
    if (settings.ensemble.minimum or 0) > members:
        changes.append(f"ensemble.minimum={members}")
    return [*changes, "model.truncation=21"] if settings.model.kind == "speedy" else changes


def small_options(file, overrides, variables, executor="inline"):
    """With no `executor`, the file's own is kept."""
    changes = shrinking_overrides(load_settings(file, overrides), variables) + (
        [f"executor.kind={executor}"] if executor else []
    )
    return [f"--set={change}" for change in changes]
