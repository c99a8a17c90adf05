"""`cycleda verify` and `compare`."""

from pathlib import Path
from typing import Annotated

import typer

from cycleda.base.errors import InputError
from cycleda.cli.options import Csv, Set

_AGAINST = "Gridded analyses or observations; repeatable, and may be a quoted pattern."
_PERIOD = "Total precipitation over this long, such as 6h, or by month. It also holds for files that state none."
_STORED = "The period of each amount in gridded files that state none, such as 1h, running or running/6h."
_EVERY = "Score all of a station's reports in the window, and not just the nearest in time."


def verify(
    forecasts: Annotated[list[str], typer.Argument(metavar="FORECAST...", help="GRIB, netCDF or WRF files.")],
    against: Annotated[list[str] | None, typer.Option(metavar="FILE", help=_AGAINST)] = None,
    members: Annotated[bool, typer.Option("--members", help="Each FORECAST is a member of one ensemble.")] = False,
    reference: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Another forecast, scored on the same values; repeatable.")
    ] = None,
    variable: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this one; repeatable.")] = None,
    level: Annotated[list[float] | None, typer.Option(metavar="HPA", help="Only at this pressure; repeatable.")] = None,
    period: Annotated[str | None, typer.Option(metavar="DURATION|month", help=_PERIOD)] = None,
    stored_period: Annotated[str | None, typer.Option(metavar="PERIOD", help=_STORED)] = None,
    every_report: Annotated[bool, typer.Option("--every-report", help=_EVERY)] = False,
    by_time: Annotated[bool, typer.Option("--by-time", help="Score each valid time on its own.")] = False,
    equal_weights: Annotated[bool, typer.Option("--equal-weights", help="Do not weight grid points by area.")] = False,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="YAML with `verification` and `observations`.")
    ] = None,
    overrides: Set = None,
    csv: Csv = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write tables and figures here.")] = None,
) -> None:
    """Score gridded forecasts against analyses or observations."""
    import numpy as np

    from cycleda.base.periods import StoredPeriod
    from cycleda.base.times import parse_duration
    from cycleda.cli.verdicts import show_verification
    from cycleda.settings.file_verification import load_verification
    from cycleda.verification.files.matching import MatchOptions, Period
    from cycleda.verification.files.request import VerificationRequest, verify_files

    chosen = load_verification(settings, overrides or ())
    try:
        span: Period = (
            None if period is None else "month" if period.strip().lower() == "month" else parse_duration(period)
        )
    except ValueError as error:
        raise InputError(f"--period: {error}, or month.") from None
    try:
        stored = None if stored_period is None else StoredPeriod.parse(stored_period)
    except ValueError as error:
        raise InputError(f"--stored-period: {error}.") from None
    if period is not None and not span:
        raise InputError("--period: it is zero. Give a duration such as 6h.")
    if not all(0 < hpa <= 1150 for hpa in level or ()):
        raise InputError("--level: it must lie above 0 and up to 1150. Give it in hPa.")
    names, pressures = tuple(name.lower() for name in variable or ()), 100 * np.unique(level) if level else None
    window = chosen.observations.window or MatchOptions.window
    choices = MatchOptions(names, pressures, span, window, equal_weights, every_report)
    sources = () if against else chosen.observations.sources
    request = VerificationRequest(
        forecasts, against or (), sources, reference or (), members, by_time, choices, chosen.verification, stored
    )
    show_verification(verify_files(request, details=out is not None), csv, out)


def compare(
    runs: Annotated[
        list[Path], typer.Argument(metavar="RUN...", help="Run directories, the reference first; or one set's.")
    ],
    spin_up: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Leave out the first N cycles. By default, the earlier half.")
    ] = None,
    csv: Csv = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For the scorecard. By default, comparison/ in the last RUN.")
    ] = None,
) -> None:
    """Compare runs, or a set's variants, with the significance of each difference."""
    from cycleda.cli.verdicts import show_comparison
    from cycleda.report.comparison import compare_runs

    show_comparison(compare_runs(runs, spin_up), csv, out, runs[-1] / "comparison")
