"""An experiment set: a base with its variants and some seeds, or with its period split into streams."""

import re
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, field_validator

from cycleda.base.errors import InputError
from cycleda.base.section import Section, SettingError
from cycleda.base.times import Duration, cycle_name, format_duration
from cycleda.settings.experiment import Experiment
from cycleda.settings.loading import (
    apply_override,
    complete_experiment,
    read_settings,
    resolve_paths,
    validate_settings,
)

MAX_RUNS = 1000

Recorded = Callable[[str], dict[str, Any] | None]
"""Gives the stored settings of a variant's runs, or for "" of any run, or None if there is no such run yet."""


class Streams(Section):
    """A long period as runs side by side, which are joined into one product."""

    length: Duration = Field(gt=timedelta(0))
    """The part of the period that each stream gives to the product."""
    spin_up: Duration = Field(le=timedelta(days=3660))
    """Each stream starts this much earlier, the first one too. Those cycles stay out of the product."""
    at_once: int | None = Field(None, ge=1, le=MAX_RUNS)
    """How many run at a time. By default 8 on SLURM, and otherwise as many as the cores allow, up to 8."""


class SetSettings(Section):
    """The keys that make an experiment file a set. All others form the base."""

    base: str | None = None
    """An experiment file that the rest of this one overrides."""
    variants: dict[str, dict[str, Any] | None] = Field(min_length=1)
    """Name -> what differs from the base. The first is the reference."""
    seeds: tuple[Annotated[int, Field(ge=0)], ...] | None = Field(None, min_length=1)
    """Each variant runs with each of these. By default, with the base's seed."""
    streams: Streams | None = None
    """Split the period, in place of variants and seeds."""

    @field_validator("variants")
    @classmethod
    def _check_variants(cls, variants: dict[str, Any]) -> dict[str, Any]:
        seen = set()
        for name, changes in variants.items():
            if not re.fullmatch(r"\w[\w+-]{0,39}", name):
                raise SettingError(name, "it names a folder. Use up to 40 letters, digits, _, + and -.")
            if name.casefold() in seen:
                raise SettingError(name, "another variant has this name in other letter case. Rename one.")
            seen.add(name.casefold())
            for key in {"seed", "start", "interval"} & set(changes or ()):
                raise SettingError(f"{name}.{key}", "variants are compared on the same weather. Move it to the base.")
        return variants

    @field_validator("seeds")
    @classmethod
    def _check_seeds(cls, seeds: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if seeds and len(set(seeds)) < len(seeds):
            raise ValueError("a seed is repeated, and would count twice. Remove it")
        return seeds


@dataclass(frozen=True)
class ExperimentSet:
    """The runs of a set, each as a whole experiment.

    Attributes:
        name: The set's title.
        variants: Name -> what differs from the base. The first is the reference.
        seeds: Each variant runs with each of these.
        experiments: (variant, seed) -> its settings.
        streams: How the period is split, if each variant is a stream.
    """

    name: str
    variants: dict[str, dict[str, Any]]
    seeds: list[int]
    experiments: dict[tuple[str, int], Experiment]
    streams: Streams | None = None  # if given, each variant is a stream


def load_set(path: Path, overrides: Sequence[str] = ()) -> ExperimentSet:
    """Read a set's file, and expand it as `build_set` does."""
    return build_set(read_settings(path), path, overrides)


def build_set(
    given: dict[str, Any], path: Path, overrides: Sequence[str], recorded: Recorded = lambda _: None
) -> ExperimentSet:
    """Expand a set's plain settings into an experiment for each variant and seed, or for each stream.

    Args:
        given: What the file holds.
        path: That file. Relative paths are taken from its folder.
        overrides: KEY=VALUE assignments. They change the set's own keys or the base, so a variant's values still win.
        recorded: Gives the stored settings of the runs that are resumed.

    Raises:
        InputError: A run's settings are invalid, or there are too many runs.
    """
    given = {"name": path.stem[:50]} | given
    set_keys = {key: given.pop(key) for key in SetSettings.model_fields if key in given}
    for assignment in overrides:
        if re.match(r"\s*(variants|seeds|streams|base)\b", assignment):
            apply_override(set_keys, assignment)
    set_settings = validate_settings(SetSettings, {"variants": {"base": None}} | set_keys, str(path))
    base = _merge(_read_base(path.parent / Path(set_settings.base).expanduser()) if set_settings.base else {}, given)
    for assignment in overrides:
        if not re.match(r"\s*(variants|seeds|streams|base)\b", assignment):
            apply_override(base, assignment)
    if set_settings.streams:
        for key in set_keys.keys() & {"variants", "seeds"}:
            raise InputError(f"{path}: {key}: streams make one product of one experiment. Remove it, or `streams`.")
        return _split_into_streams(complete_experiment(base, path, str(path), recorded("")), set_settings.streams, path)
    if len(set_settings.variants) * len(set_settings.seeds or [0]) > MAX_RUNS:
        raise InputError(f"{path}: variants times seeds make more than {MAX_RUNS:,} runs. Split the set.")

    variants = {name: changes or {} for name, changes in set_settings.variants.items()}
    settings = {
        name: complete_experiment(_merge(base, changes), path, f"{path}, variant {name}", recorded(name))
        for name, changes in variants.items()
    }
    first = next(iter(settings.values()))
    seeds = list(set_settings.seeds or [first.seed])
    experiments = {
        (name, seed): experiment.model_copy(update={"seed": seed, "name": f"{name}, seed {seed}"})
        for seed in seeds
        for name, experiment in settings.items()
    }
    return ExperimentSet(first.name, variants, seeds, experiments)


def _split_into_streams(whole: Experiment, streams: Streams, path: Path) -> ExperimentSet:
    """A stream's start does not depend on `cycles`, so the period can grow later."""
    for key in ("length", "spin_up"):
        if getattr(streams, key) % whole.interval:
            every = format_duration(whole.interval)
            raise InputError(f"{path}: streams.{key}: make it a whole number of the {every} between cycles.")
    if not whole.cycles:
        raise InputError(f"{path}: cycles: streams need a period with an end. Give a number.")
    if whole.product and whole.product.spin_up:
        raise InputError(f"{path}: product.spin_up: streams.spin_up takes its place. Leave it out.")
    first_cycles = range(0, whole.cycles, streams.length // whole.interval)
    if len(first_cycles) > MAX_RUNS:
        raise InputError(f"{path}: streams.length: it makes more than {MAX_RUNS:,} streams. Lengthen it.")
    experiments, forecasts = {}, whole.verification.forecasts
    title = (whole.product and whole.product.attributes.get("title")) or whole.name
    for index in first_cycles:
        first = whole.start + index * whole.interval
        changes = {
            "name": f"{whole.name[:80]} from {cycle_name(first)}",
            "start": first - streams.spin_up,
            "cycles": min(first_cycles.step, whole.cycles - index) + streams.spin_up // whole.interval,
            "product": {"spin_up": streams.spin_up, "attributes": {"title": title}},
        }
        if forecasts:  # none during the spin-up
            ended = forecasts.end and forecasts.end < first
            changes["verification.forecasts"] = None if ended else {"start": max(first, forecasts.start or first)}
        stream = validate_settings(
            Experiment, _merge(whole.resolved(), changes), f"{path}, stream from {cycle_name(first)}"
        )
        experiments[f"from-{cycle_name(first)}", whole.seed] = stream
    return ExperimentSet(whole.name, {name: {} for name, _ in experiments}, [whole.seed], experiments, streams)


def _read_base(path: Path) -> dict[str, Any]:
    """As the file gives them, but with its paths taken from its own folder."""
    given = read_settings(path)
    located = resolve_paths(path, validate_settings(Experiment, given, str(path))).resolved()
    return _copy_resolved_paths(given, located)


def _copy_resolved_paths(given: Any, located: Any) -> Any:
    if isinstance(given, dict) and isinstance(located, dict):
        return {key: _copy_resolved_paths(given[key], located.get(key)) for key in given}
    if isinstance(given, list) and isinstance(located, list) and len(given) == len(located):
        return [_copy_resolved_paths(*pair) for pair in zip(given, located, strict=True)]
    return located if isinstance(given, str | list) and isinstance(located, str | list) else given


def _merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Groups merge, and anything else replaces. A dotted key stands for nested groups."""
    merged = deepcopy(base)
    for dotted, value in changes.items():
        key, dot, rest = str(dotted).partition(".")
        if not dot or re.fullmatch(r"[\d.]+", str(dotted)):  # a number, such as a pressure
            key = dotted
        else:
            value = {rest: value}
        old = merged.get(key)
        old = {"kind": old} if key == "model" and isinstance(old, str) else old
        if isinstance(old, list) and isinstance(value, dict):
            merged[key] = list(_merge({str(index): item for index, item in enumerate(old)}, value).values())
        elif isinstance(value, dict):
            merged[key] = _merge(old if isinstance(old, dict) else {}, value)
        else:
            merged[key] = deepcopy(value)
    return merged
