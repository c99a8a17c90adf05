"""`cycleda fields`."""

from pathlib import Path
from typing import Annotated

import typer

from cycleda.base.errors import InputError
from cycleda.cli.tables import print_table


def fields(files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="GRIB, netCDF or WRF files.")]) -> None:
    """Describe gridded files as cycleda understands them."""
    from cycleda.gridded.description import account_for_fields, describe_fields, value_ranges
    from cycleda.gridded.opening import open_fields

    faults = []
    for path in files:
        try:
            with open_fields(path) as opened:
                heading, rows = value_ranges(opened)
                print_table(("File", str(path)), describe_fields(opened))
                account_for_fields(opened, str(path))
        except InputError as error:
            faults.append(str(error))
            continue
        if rows:
            print(f"\n{heading}")
            print_table(("variable", "units", "levels", "least", "mean", "greatest", "missing", "meaning"), rows)
        print()
    if faults:
        raise InputError("\n".join(faults))
