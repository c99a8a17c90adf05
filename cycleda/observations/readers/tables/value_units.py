"""The unit of each value in the long form: in its cell, beside its variable, in a column, or above its column."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cycleda.base.errors import InputError
from cycleda.observations.columns import column_conversion
from cycleda.observations.operators import variable_units
from cycleda.observations.readers.tables.cells import Cells, factorize_cells, holds_only_numerals
from cycleda.observations.readers.tables.headers import MEASURED, header_key, is_unit, parse_header, simplify_header

_WITH_ENDING = r"^(?P<number>[-+]?[\d.,]*\d) *(?P<unit>[^\d\s.,eE+-].{0,20})$"


def take_units(cells: Cells, taken: set[int]) -> tuple[pa.ChunkedArray | None, set[int]]:
    """Find each row's unit, and take off the values' cells any that they hold.

    Args:
        cells: The table.
        taken: The columns that hold something else.

    Returns:
        The units [row], with empty text where there is none, or None if the table states none; and the columns of
        units.
    """
    index = cells.fields["value"].index
    is_unit_column = re.compile("(value)?(units?|uom)").fullmatch
    found = [at for at, name in enumerate(cells.headers) if at not in taken and is_unit_column(header_key(name))][:1]
    above = [*re.findall(r"[(\[](.+)[)\]]$", simplify_header(cells.headers[index])), cells.heading.units[index]]
    units = None
    for stated in (_split_cells(cells, index), *map(cells.column, found), *filter(_is_any_unit, above)):
        column = pa.chunked_array([pa.repeat(stated, len(cells.lines))]) if isinstance(stated, str) else stated
        if column is not None:
            column = column.cast(pa.large_string())
            units = column if units is None else pc.if_else(pc.equal(units, ""), column, units)
    return units, set(found)


def convert_values(cells: Cells, units: pa.ChunkedArray | None, columns: dict[str, Any]) -> None:
    """Convert the `value` and `error` among `columns` to SI, since ignoring a unit would take Celsius for kelvin.

    A variable with a unit may have any name that a wide table's header may have, and gets the table's own.

    Raises:
        InputError: A row's unit does not suit its variable.
    """
    if units is None and not any(re.search(r"[(\[]", name) for name in columns["variable"].unique()):
        return
    texts, which = ([""], np.zeros(len(cells.lines), int)) if units is None else factorize_cells(units)
    rows, own_units = pd.DataFrame({"variable": columns["variable"], "unit": which}), variable_units()
    for (variable, code), where in rows[cells.keep].groupby(["variable", "unit"]).groups.items():
        name, unit = variable, texts[code]
        if variable not in own_units:
            name, named_unit = parse_header(variable) or ("", None)
            unit = unit or named_unit
            if name not in MEASURED or not is_unit(name, unit or "?"):
                continue
            columns["variable"][where] = name
        elif not unit or unit == own_units[name] or header_key(unit) == header_key(own_units[name]) != "1":
            continue
        try:
            scale, offset = column_conversion(name, unit)
        except (InputError, KeyError):
            cause = f"line {cells.lines[where[0]]}: {unit[:60]!r} beside the value is not a unit of {name}"
            raise cells.source.error(f"{cause}. Use {own_units[name]}.") from None
        columns["value"][where] = columns["value"][where] * scale + offset
        if "error" in columns:
            columns["error"][where] *= scale


def _is_any_unit(text: str) -> bool:
    return text != "1" and any(is_unit(name, text) for name in MEASURED)


def _split_cells(cells: Cells, index: int) -> pa.ChunkedArray | None:
    column = cells.columns[index]
    if holds_only_numerals(column) and not pc.any(pc.ends_with(column, "%")).as_py():
        return None
    parts = pc.extract_regex(column, _WITH_ENDING)
    endings = pc.struct_field(parts, "unit").fill_null("")
    known = [text for text in pc.unique(endings).to_pylist()[:1000] if _is_any_unit(text)]
    if not known:
        return None
    has_unit = pc.is_in(endings, pa.array(known, endings.type))
    cells.columns[index] = pc.if_else(has_unit, pc.struct_field(parts, "number"), column)
    return pc.if_else(has_unit, endings, "")
