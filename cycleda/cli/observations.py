"""`cycleda obs`."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cycleda.base.errors import InputError, did_you_mean
from cycleda.base.times import format_time
from cycleda.cli.tables import print_table
from cycleda.observations.columns import ReadOptions
from cycleda.observations.qc.flags import flag_reasons
from cycleda.observations.qc.screening import flag_unsound
from cycleda.observations.readers import read_together
from cycleda.observations.summary import Summary, summarise
from cycleda.observations.table import OK
from cycleda.observations.writers import FORMATS, write_csv, write_observations
from cycleda.settings.loading import apply_override, validate_settings

_FORMAT_OF_SUFFIX = {".csv": "csv", ".nc": "netcdf", ".nc4": "netcdf", ".little_r": "little_r", ".obs_seq": "obs_seq"}
_USABLE = (OK, "assimilated", "withheld")  # a run's own files can be summarised too


def show_observations(
    files: Sequence[Path],
    overrides: Sequence[str],
    csv: bool,
    map_path: Path | None,
    out: Path | None,
    format: str | None,
) -> None:
    """Decode observation files, and print a summary or their rows.

    Rows are written as they were decoded. The summary and the map add the checks that need no experiment.

    Args:
        files: In any format that a reader knows.
        overrides: Reading options, each as KEY=VALUE.
        csv: Print every row in place of the summary.
        map_path: Where to draw a map of them, if anywhere.
        out: A file to convert them into, if any.
        format: The format of `out`. By default its suffix tells.
    """
    format = _choose_format(out, format)
    _require_distinct(files, [path for path in (out, map_path) if path])
    given: dict[str, Any] = {}
    for assignment in overrides:
        apply_override(given, assignment)
    options = validate_settings(ReadOptions, given, "--set")
    table = read_together(files, options)
    checked = flag_unsound(table) if map_path or not csv else table

    if map_path:
        from cycleda.report.coverage import save_coverage_map

        save_coverage_map(checked, checked["flag"].isin(_USABLE).to_numpy(), map_path)
    if out and format:
        write_observations(table, out, format)
    if csv:
        write_csv(table, sys.stdout)
    else:
        _print_summary(summarise(checked))
    for path in filter(None, (out, map_path)):
        print(f"Wrote {path}.", file=sys.stderr)


def _choose_format(out: Path | None, format: str | None) -> str | None:
    if out is None:
        if format:
            raise InputError("--format names the format of --out. Add --out FILE, or read with --set format=NAME.")
        return None
    format = format or _FORMAT_OF_SUFFIX.get(out.suffix.lower())
    if format is None:
        raise InputError(f"{out}: its name does not tell the format. Add --format with one of: {', '.join(FORMATS)}.")
    if format.lower() not in FORMATS:
        raise InputError(f"--format: observations cannot be written as '{format}'. {did_you_mean(format, FORMATS)}")
    return format


def _require_distinct(inputs: Sequence[Path], outputs: Sequence[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise InputError(f"{path}: writing it would overwrite another file of this command. Choose another name.")
        taken.add(path.resolve())


def _print_summary(summary: Summary) -> None:
    total = summary.total
    span = f", {format_time(total.first)} to {format_time(total.last)}" if total.first and total.last else ""
    print(f"{total.values:,} values from {total.stations:,} stations{span}")
    if not total.values:
        return
    print()
    print_table(
        ["platform", "variable", "values", "stations", "usable", "not usable"],
        (
            [*kind, counts.values, counts.stations, _count_usable(counts.flags), _describe_faults(counts.flags)]
            for kind, counts in summary.groups.items()
        ),
    )
    if faults := {flag: count for flag, count in total.flags.items() if flag not in _USABLE}:
        print()
        print_table(
            ["flag", "values", "why"],
            ([flag, count, flag_reasons().get(flag, "the file flags it so")] for flag, count in faults.items()),
        )


def _count_usable(flags: dict[str, int]) -> int:
    return sum(flags.get(flag, 0) for flag in _USABLE)


def _describe_faults(flags: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {flag}" for flag, count in flags.items() if flag not in _USABLE)
