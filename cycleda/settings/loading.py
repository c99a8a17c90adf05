"""From an experiment file and --set overrides to validated settings, or to one clear message."""

import os
import re
import shlex
from collections.abc import Container, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from cycleda.base.errors import InputError, warn
from cycleda.base.files import read_up_to
from cycleda.base.text import decode, detect_encoding
from cycleda.settings import plain_yaml
from cycleda.settings.defaults import choose_defaults
from cycleda.settings.experiment import OPERATIONAL, Experiment
from cycleda.settings.left_out import fill_in, find_recorded
from cycleda.settings.messages import abbreviate, explain_error
from cycleda.settings.templates import describe_templates

MAX_FILE_BYTES = 1_000_000
MAX_PROBLEMS = 20
OPEN_ENDED = ("cycles", "end")  # null means "up to the present", which nobody should ask for by accident

Settings = TypeVar("Settings", bound=BaseModel)


def load_experiment(path: Path, overrides: Sequence[str] = ()) -> Experiment:
    """Read and validate an experiment file.

    Args:
        path: The YAML file. Relative paths in it are taken from its folder.
        overrides: KEY=VALUE assignments, from --set.

    Raises:
        InputError: The file cannot be read, or a setting is invalid.
    """
    return build_experiment(read_settings(path), path, overrides)


def build_experiment(
    given: dict[str, Any], path: Path, overrides: Sequence[str], recorded: dict[str, Any] | None = None
) -> Experiment:
    """Do what `load_experiment` does, with the file's settings already read. It changes `given`.

    `recorded` is as for `complete_experiment`.
    """
    given.setdefault("name", path.stem[:100])
    for assignment in overrides:
        apply_override(given, assignment)
    return complete_experiment(given, path, str(path), recorded)


def complete_experiment(given: dict[str, Any], path: Path, name: str, recorded: dict[str, Any] | None) -> Experiment:
    """Validate the user's plain settings, fill in what they leave out, and make their paths absolute.

    Args:
        given: The user's settings.
        path: The file that they came from.
        name: What to call them in a message.
        recorded: The stored settings of the run that they resume, if any. They take the place of the defaults, so that
            a run goes on as it began after a default has changed.

    Raises:
        InputError: A setting is invalid.
    """

    def completed(values: dict[str, Any]) -> Experiment:
        return resolve_paths(path, validate_settings(Experiment, fill_in(given, values), name))

    own = completed({})
    fresh = completed(chosen) if (chosen := choose_defaults(own)) else own
    if recorded is None:
        return fresh
    try:
        resumed = completed(dict(find_recorded(own, given, recorded)))
    except InputError:  # the two are different experiments, which the preflight goes on to say
        return own
    if kept := [difference.partition(" was ")[0] for difference in scientific_differences(resumed, fresh)]:
        warn(f"{name}: it leaves out {', '.join(kept)}. The run keeps the settings that it was made with.")
    return resumed


def read_settings(path: Path) -> dict[str, Any]:
    """Read a YAML file of settings as nested dicts and lists of text, without validating them.

    Raises:
        InputError: The file is absent, too large, not YAML, or holds no mapping.
    """
    try:
        content = read_up_to(path, MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. {_suggest_file(path)}") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{path}: an experiment file is at most 1 MB. Is this the right file?")
    if b"\0" in content and not detect_encoding(content):
        raise InputError(f"{path}: it is not text. Name an experiment file, in YAML; `cycleda init` writes one.")
    given = plain_yaml.parse(decode(content, str(path), settable=False), str(path), OPEN_ENDED)
    if not isinstance(given, dict):
        raise InputError(f"{path}: it holds no 'key: value' settings. `cycleda init` writes an example.")
    for key in OPEN_ENDED:
        _refuse_blank(str(path), key, given.get(key))
    if given.pop("stored_by", None) and "model" in given:  # a run's experiment.yaml is a whole experiment file too
        given.setdefault("defaults", "fixed")
    return given


def _suggest_file(path: Path) -> str:
    for record in ("experiment.yaml", "precipitation.yaml"):
        if os.path.isfile(path / record):  # noqa: PTH113  (it never raises)
            return f"To resume this run: {shlex.join(['cycleda', 'run', str(path / record), '--out', str(path)])}"
    if near := [name for suffix in (".yaml", ".yml") if os.path.isfile(name := f"{path}{suffix}")]:  # noqa: PTH113
        return f"Did you mean {near[0]}?"
    if path.stem in describe_templates():
        return f"Write it from the template first: cycleda init {path.stem}"
    return "Name an experiment file; `cycleda init` writes one."


def _refuse_blank(name: str, key: str, value: Any) -> None:
    if key in OPEN_ENDED and value == "":
        raise InputError(f"{name}: {key}: it is blank. Fill it in, or write null to go on up to the present.")


def resolve_paths(path: Path, settings: Settings) -> Settings:
    """Return a copy of settings with the files that they name made absolute.

    Args:
        path: The file that the settings came from.
        settings: An experiment, or other settings that have `observations` and `analysis`.
    """

    def with_path(section: Any) -> Any:
        if not section or not section.path:
            return section
        return section.model_copy(update={"path": absolute_path(section.path, path)})

    observations, analysis = (dict(settings)[name] for name in ("observations", "analysis"))
    sources, additive = tuple(map(with_path, observations.sources)), with_path(analysis.additive_inflation)
    if history := analysis.history:
        history = history.model_copy(update={"archives": tuple(absolute_path(one, path) for one in history.archives)})
    files = {"additive_inflation": additive, "history": history, "covariance": with_path(analysis.covariance)}
    files["reanalysis"] = with_path(analysis.reanalysis)
    if radiances := observations.radiances:
        radiances = radiances.model_copy(update={"bias_correction": with_path(radiances.bias_correction)})
    stations = {name: with_path(getattr(observations, name)) for name in ("station_bias", "station_weights")}
    changes = {
        "observations": observations.model_copy(update={"sources": sources, "radiances": radiances} | stations),
        "analysis": analysis.model_copy(update=files),
    }
    if isinstance(settings, Experiment):
        changes["initial"] = with_path(settings.initial)
        settings = settings.with_model_paths(lambda text: absolute_path(text, path))
    return settings.model_copy(update=changes)


def validate_settings(schema: type[Settings], given: dict[str, Any], name: str) -> Settings:
    """Validate plain settings against a schema.

    Raises:
        InputError: It has a line for each invalid key, which begins with `name`, the source of the settings.
    """
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors()[:MAX_PROBLEMS]:
            problems.setdefault(*explain_error(problem, schema))
        raise InputError("\n".join(f"{name}: {key}: {cause}" for key, cause in problems.items())) from None


def scientific_differences(stored: Experiment, given: Experiment) -> list[str]:
    """Describe each setting that would make the two give different numbers."""
    return list(describe_differences(stored.resolved(), given.resolved(), OPERATIONAL))


def describe_differences(old: Any, new: Any, ignored: Container[str] = (), key: str = "") -> Iterator[str]:
    """Yield "KEY was OLD and is now NEW" for each setting that differs.

    Args:
        old: The stored settings, as nested dicts and lists.
        new: The given ones.
        ignored: The dotted keys that may differ.
        key: The dotted key of `old` and `new` themselves.
    """
    if key in ignored or old == new:
        return
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new) and isinstance(old[0], dict):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict) and old.get("kind") == new.get("kind"):
        for name in old | new:
            yield from describe_differences(old.get(name), new.get(name), ignored, f"{key}.{name}".lstrip("."))
    else:
        yield f"{key} was {abbreviate(old)} and is now {abbreviate(new)}"


def apply_override(settings: dict[str, Any], assignment: str) -> None:
    """Apply one KEY=VALUE assignment to plain settings, in place.

    The key is dotted, with numbers for the items of lists, and the value is YAML. Absent groups are created.

    Raises:
        InputError: The assignment is malformed, or its key leads nowhere.
    """
    key, equals, text = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {assignment}: write it as KEY=VALUE, such as --set ensemble.size=40.")
    _refuse_blank("--set", key.strip(), text.strip())
    *parents, last = parts = key.strip().split(".")
    node: Any = settings
    try:
        for part, following in pairwise(parts):
            index = _ensure_key(node, part)
            if node[index] is None:
                node[index] = [] if following == "0" else {}
            elif node is settings and part == "model" and isinstance(node[part], str):
                node[part] = {"kind": node[part]}
            node = node[index]
        node[_ensure_key(node, last)] = plain_yaml.parse(text, f"--set {key}")
    except InputError:
        raise
    except (ValueError, IndexError, TypeError):
        raise InputError(f"--set {assignment}: '{'.'.join(parents)}' has no part '{last}'. Check the key.") from None


def _ensure_key(node: Any, part: str) -> str | int:
    """A group gains a key that it lacks, and a list the item just after its last."""
    if isinstance(node, dict):
        node.setdefault(part, None)
    elif isinstance(node, list):
        node += [None] * (int(part) == len(node))
        return int(part)
    return part


def absolute_path(text: str, experiment_file: Path) -> str:
    """Expand ~, ${NAME} and ${NAME:-default} in a path, and resolve it from the experiment file's folder.

    A URL is only expanded.

    Raises:
        InputError: A variable is not set and has no default.
    """

    def variable(match: re.Match[str]) -> str:
        if value := os.environ.get(match[1]):
            return os.path.abspath(value) if match.start() == 0 and "://" not in value else value  # noqa: PTH100
        if match[2] is None:
            raise InputError(f"{experiment_file}: {text}: the variable {match[1]} is not set. Set it.")
        return match[2]

    expanded = os.path.expanduser(re.sub(r"\$\{(\w+)(?::-([^}]*))?\}", variable, text))  # noqa: PTH111
    return expanded if "://" in expanded else os.path.normpath(experiment_file.resolve().parent / expanded)
