"""Numbers in a text table, however they are spelled."""

import re
import unicodedata
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cycleda.observations.columns import HEMISPHERES, QUANTITIES, column_conversion, find_hemisphere
from cycleda.observations.readers.tables.cells import Cells, factorize_cells, holds_only_numerals
from cycleda.observations.readers.tables.headers import MEASURED, Field, is_unit
from cycleda.observations.readers.tables.words import BAD, GOOD, NO_VALUE, WORDS

_MAX_NUMBER_LENGTH = 100
_OTHER_MARK = {".": ",", ",": "."}
_SECONDS = r"\d\d?(?:[.,]\d+)?"
_PACKED = re.compile(rf"()(\d{{2,3}})(\d\d)((?=\d\d){_SECONDS}) *([nsewo])")
_SPACED = re.compile(rf"([+-]?)(\d{{1,3}})[°:d ] *({_SECONDS})(?:['\u2032: ] *({_SECONDS}))?['\"\u2032 ]*([nsewo]?)")
_CODES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 888888, 32767, 32768)
# In SI units, by quantity or else by its kind.
_POSSIBLE: dict[str, tuple[float, float]] = {
    "elevation": (-500, 9000),
    "wind_speed": (0, 200),
    "wind_direction": (0, 360),
    "length": (-900, 99_000),
    "temperature": (175, 345),
    "temperature difference": (0, 90),
    "pressure": (0, 115_000),
    "speed": (-200, 200),
    "fraction": (0, 1.5),
    "mass ratio": (0, 0.09),
    "water depth": (0, 990),
}
_FLAGGED = rf"(?i)^(.*\d) *[(\[]?({'|'.join(sorted(BAD | GOOD))}|\?)[)\]]?$"


def detect_decimal_mark(cells: Cells, numeric: dict[str, int] | None = None) -> str:
    """Return the `decimal` option, or else the mark that the table's own numbers prove.

    1,234 proves nothing, unless it is a latitude or longitude. `numeric` gives the indices of the columns of numbers
    by name, by default those of the table's quantities.

    Raises:
        InputError: The numbers prove both marks, or could be read both ways.
    """
    if cells.source.options.decimal:
        return cells.source.options.decimal
    numeric = numeric or {
        name: field.index for name, field in cells.fields.items() if QUANTITIES[name] or name in ("value", "error")
    }
    has_commas = any(_has_comma(cells.columns[index]) for index in numeric.values())
    if cells.separator == "," and not has_commas:
        return "."
    seen = {mark: _find_first_match(cells, dict.fromkeys(numeric.values(), rf"\d[{mark}]\d")) for mark in ".,"}
    if not seen[","] and (cells.separator == "," or not seen["."]):
        return "."
    proofs = {}
    for mark in ".,":
        patterns = {index: _proof_pattern(mark, name in HEMISPHERES) for name, index in numeric.items()}
        if seen[mark] and (place := _find_first_match(cells, patterns)):
            proofs[mark] = place
    remedy = "Set 'decimal' to '.' or ','."
    if len(proofs) == 2:
        index, row = proofs["."]
        other = f"line {cells.lines[row]} has a decimal point ({cells.quote(index, row)})"
        raise cells.refuse(*proofs[","], f"has a decimal comma, but {other}. Correct one of them. {remedy}")
    doubtful = seen[","] or seen["."] or (0, 0)
    for mark in proofs:
        # 280,125 among decimal points may be a slip, unless a number such as 1,012.5 shows that thousands are grouped.
        grouped = rf"\d[{_OTHER_MARK[mark]}]\d{{3}}[{mark}]"
        rival = seen[_OTHER_MARK[mark]]
        if rival is None or _find_first_match(cells, dict.fromkeys(numeric.values(), grouped)):
            return mark
        doubtful = rival
    raise cells.refuse(*doubtful, f"could have a decimal mark or a thousands separator. {remedy}")


def _has_comma(column: pa.ChunkedArray) -> bool:
    """The bytes are searched first, which is quick, but they may hold more than the column's cells."""
    in_bytes = any(b"," in bytes(chunk.buffers()[2] or b"") for chunk in column.chunks)
    return in_bytes and bool(pc.any(pc.match_substring(column, ",")).as_py())


def _proof_pattern(mark: str, is_angle: bool) -> str:
    """Matches a number whose last mark cannot be a thousands separator."""
    if is_angle:
        return rf"^[^.,]*\d[{mark}]\d[^.,]*$"
    not_three_after = rf"^[^{mark}]*[{mark}](\d{{1,2}}|\d{{4,}})([^\d.,][^.,]*)?$"
    no_group_before = rf"^\D*(0?|\d{{4,}}|[1-9][\d{_OTHER_MARK[mark]}]*[{_OTHER_MARK[mark]} ]\d{{3}})[{mark}]\d+\D*$"
    return rf"{not_three_after}|{no_group_before}|\d[{mark}]\d+[eE]"


def _find_first_match(cells: Cells, patterns: dict[int, str]) -> tuple[int, int] | None:
    for index, pattern in patterns.items():
        for offset, size in ((0, 1000), (1000, None)):
            row = pc.index(pc.match_substring_regex(cells.columns[index].slice(offset, size), pattern), True).as_py()
            if row >= 0:
                return index, offset + row
    return None


def read_numbers(cells: Cells, quantity: str, mark: str, field: Field | None = None) -> NDArray[np.float64]:
    """Read a quantity's column, or else that of `field`, in SI units, with NaN for no value.

    An unreadable cell is noted as damage. It costs its own value if the row has other measurements, and otherwise,
    or if it is a coordinate, the row.
    """
    field = field or cells.fields[quantity]
    column, missing = cells.column(field.index), cells.source.options.missing
    words = NO_VALUE | {word.strip().casefold() for word in missing if isinstance(word, str)}
    codes = [parse_number(code, ".") if isinstance(code, str) else code for code in missing]
    unit = _find_si_unit(quantity) if field.unit_in_cells else field.unit
    values, bad = parse_numbers(column, mark, words, quantity, unit, convert=field.unit_in_cells)
    values[np.isin(values, [*field.missing, *(code for code in codes if code is not None)])] = np.nan
    if field.unit_in_cells:
        bad |= ~pc.match_substring_regex(column, r"[^\d\s.,+-]").to_numpy() & (np.abs(values) > 0)
    problem = "is not a number" + " with a unit" * field.unit_in_cells
    _drop_bad_cells(
        cells, quantity, field.index, bad, problem, "Correct it, or list it under 'missing' if it means no value"
    )
    values[bad] = np.nan
    if quantity in HEMISPHERES:
        return apply_hemisphere(cells, quantity, values)
    with np.errstate(over="ignore"):
        if field.unit_column is not None:
            converted = _convert_rows(cells, quantity, field, field.unit_column, values)
        else:
            scale, offset = column_conversion(quantity, unit)
            converted = values if (scale, offset) == (1, 0) else values * scale + offset
    return converted if "value" in cells.fields else _drop_codes(cells, quantity, field.index, values, converted)


def _drop_codes(
    cells: Cells, quantity: str, index: int, written: NDArray[np.float64], converted: NDArray[np.float64]
) -> NDArray[np.float64]:
    """A number such as -9999 is no value where it is also impossible. Left in, it could give a plausible q or ps."""
    lowest, highest = _POSSIBLE.get(quantity) or _POSSIBLE.get(QUANTITIES[quantity] or "", (-np.inf, np.inf))
    rows = np.flatnonzero((converted < lowest) | (converted > highest))
    rows = rows[np.isin(np.abs(written[rows]), _CODES)]
    if rows.size:
        header = cells.headers[index][:40]
        names = [f"{code:g} in {header}" for code in np.unique(written[rows])]
        cells.source.accounts.discard("values", "codes for no value", np.count_nonzero(cells.keep[rows]), names)
        converted[rows] = np.nan
    return converted


def _find_si_unit(quantity: str) -> str:
    return next(unit for unit in ("K", "Pa", "mm", "m", "m/s", "fraction", "kg/kg") if is_unit(quantity, unit))


def _drop_bad_cells(cells: Cells, quantity: str, index: int, bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
    if quantity in MEASURED and len(cells.fields.keys() & set(MEASURED)) > 1:
        cells.report_bad_cells(index, bad, problem, remedy, "value")
    else:
        cells.leave_out(index, bad, problem, remedy)


def _convert_rows(
    cells: Cells, quantity: str, field: Field, index: int, values: NDArray[np.float64]
) -> NDArray[np.float64]:
    units, which = factorize_cells(cells.column(index))
    stated = [unit or field.unit for unit in units]
    known = [column_conversion(quantity, unit) if is_unit(quantity, unit) else (np.nan, np.nan) for unit in stated]
    scale, offset = np.array(known, float)[which].T
    _drop_bad_cells(
        cells, quantity, index, np.isnan(scale) & ~np.isnan(values), f"is not a unit of {quantity}", "Correct it"
    )
    return values * scale + offset


def apply_hemisphere(cells: Cells, quantity: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turn a latitude or longitude, as `parse_number` gives it in its column's unit, into degrees north or east.

    Raises:
        InputError: The header says south or west, and the numbers are negative as well.
    """
    field, mapped = cells.fields[quantity], cells.source.options.columns.get(quantity)
    scale = column_conversion(quantity, field.unit)[0] if is_unit(quantity, field.unit) else 1
    if scale < 0 and not (mapped and find_hemisphere(quantity, mapped.unit)) and not (values > 0).any():
        signed = np.flatnonzero(pc.starts_with(cells[quantity], "-").to_numpy() & (values < 0))
        if signed.size:
            _, positive, _, negative = HEMISPHERES[quantity]
            remedy = f"Remove one, or give columns.{quantity} the unit degrees_{positive} or degrees_{negative}."
            raise cells.refuse(field.index, signed[0], f"has a minus sign, and its column says {negative}. {remedy}")
    if field.hemisphere_column is None:
        values = _settle_letter_o(cells, field, values) if quantity == "longitude" else values
        return values if scale == 1 else values * scale
    texts, which = factorize_cells(cells.column(field.hemisphere_column))
    letters = [text[quantity == "longitude"] if re.fullmatch("(?i)[ns][ew]", text) else text for text in texts]
    side = np.array([find_hemisphere(quantity, text) or (np.nan if text else 0) for text in letters], float)[which]
    bad = (np.isnan(side) | ((side > 0) & (values < 0))) & ~np.isnan(values)
    cells.leave_out(field.hemisphere_column, bad, f"is not the hemisphere of its {quantity}", "Correct it")
    return np.where(side == 0, values * scale, side * np.abs(values * scale))


def _settle_letter_o(cells: Cells, field: Field, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """O is west in Spanish and French, and east in German. `parse_number` has taken it for west."""
    column = cells.columns[field.index]
    if holds_only_numerals(column):
        return values

    def end_with(letter: str) -> NDArray[np.bool_]:
        return pc.or_(pc.ends_with(column, letter), pc.ends_with(column, letter.lower())).to_numpy()

    if not (rows := end_with("O") & ~np.isnan(values)).any():
        return values
    stated = find_hemisphere("longitude", field.unit)
    if stated == 1 or (stated is None and end_with("W").any()):
        return np.where(rows, -values, values)
    if stated is None and not end_with("E").any():
        cells.source.warn(
            f"{cells.quote(field.index, int(np.argmax(rows)))} was taken as west. If O means east, "
            "give columns.longitude the unit degrees_east."
        )
    return values


def split_flags_from_cells(cells: Cells, index: int) -> NDArray[np.bool_]:
    """Take words of quality off a column's cells, as in '12.5 (suspect)', and tell which rows they reject."""
    column = cells.columns[index]
    if holds_only_numerals(column):
        return np.zeros(len(column), dtype=bool)
    flagged = pc.match_substring_regex(column, _FLAGGED).to_numpy()
    if flagged.any():
        words = pc.utf8_lower(pc.replace_substring_regex(column, _FLAGGED, r"\2"))
        flagged = flagged & ~pc.is_in(words, pa.array(sorted(GOOD), pa.large_string())).to_numpy()
        cells.columns[index] = pc.replace_substring_regex(column, _FLAGGED, r"\1")
    return flagged


def parse_numbers(
    column: pa.ChunkedArray,
    mark: str,
    no_value: frozenset[str],
    quantity: str = "value",
    unit: str | None = None,
    convert: bool = False,
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Parse a column. Plain numbers are converted together, and the rest one by one with `parse_number`.

    Args:
        column: Trimmed text.
        mark: The decimal mark.
        no_value: The words, in lower case, that stand for NaN.
        quantity: What the column holds, which gives words such as calm, NNW and trace their values.
        unit: The column's unit, which a cell may repeat.
        convert: A cell may also state another unit, and is converted from it.

    Returns:
        The numbers in that unit, and which cells are unreadable.
    """
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            filled = pc.if_else(pc.equal(column, ""), None, column)
            return np.array(pc.cast(filled, pa.float64()).to_numpy()), np.zeros(len(column), dtype=bool)
    plain = pc.match_substring_regex(column, rf"^-?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d{{1,3}})?$").to_numpy()
    digits = column if plain.all() else column.filter(plain)
    values, bad = np.full(len(column), np.nan), np.zeros(len(column), dtype=bool)
    values[plain] = pc.cast(digits if mark == "." else pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy()
    if not plain.all():
        texts, which = factorize_cells(column.filter(~plain))
        words = WORDS.get(quantity, {}) | dict.fromkeys(no_value, np.nan)
        parsed = [words.get(text.casefold(), parse_number(text, mark, quantity, unit, convert)) for text in texts]
        values[~plain] = np.array(parsed, dtype=float)[which]
        bad[~plain] = np.array([number is None for number in parsed])[which]
    return values, bad


def parse_number(
    text: str, mark: str, quantity: str = "value", unit: str | None = None, convert: bool = False
) -> float | None:
    """Parse one number with this decimal mark into its column's `unit`, or return None.

    It may have grouped thousands, an accountant's minus, its column's unit or, with `convert`, any other. A latitude
    or longitude may have a hemisphere, and minutes and seconds as in 43°21'57"N, +43:21:57 and 432157N.
    """
    if len(text) > _MAX_NUMBER_LENGTH:
        return None
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    text = text.replace("\u2212", "-").replace("\u2013", "-")
    if quantity in HEMISPHERES:
        text = re.sub(r"^([nsew]) *(\d.*)", r"\2\1", text)
        if parts := _PACKED.fullmatch(text) or _SPACED.fullmatch(text):
            return _parse_sexagesimal(parts, quantity, unit)
    if re.fullmatch(r"[+-]?inf(inity)?", text):
        return float(text)
    if negated := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text):
        text = "-" + (negated[1] or negated[2])
    whole = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]} '\u2019]\d{{3}})+|\d+|(?=[{mark}]\d)"
    found = re.fullmatch(rf"([+-]?)({whole})(?:[{mark}](\d*))?(?:[ed]([+-]?\d+))? *(.*)", text, re.ASCII)
    if found is None:
        return None
    sign, digits, fraction, exponent, suffix = found.groups()
    value = float(f"{sign}{re.sub('[^0-9]', '', digits) or 0}.{fraction or 0}e{exponent or 0}")
    if not suffix:
        return value
    if side := find_hemisphere(quantity, suffix):
        return None if sign else side * value * (find_hemisphere(quantity, unit) or 1)
    if quantity in HEMISPHERES and find_hemisphere(quantity, unit) and suffix in ("°", "deg"):
        return value
    if not (is_unit(quantity, suffix) and is_unit(quantity, unit)):
        return None
    own, column = column_conversion(quantity, suffix), column_conversion(quantity, unit)
    return value if own == column else (value * own[0] + own[1] - column[1]) / column[0] if convert else None


def _parse_sexagesimal(parts: re.Match[str], quantity: str, unit: str | None) -> float | None:
    sign, degrees, minutes, seconds, letter = parts.groups()
    minutes, seconds = (float((part or "0").replace(",", ".")) for part in (minutes, seconds))
    side = find_hemisphere(quantity, letter.replace("o", "w"))  # oeste
    if (letter and (sign or not side)) or max(minutes, seconds) > 60:
        return None
    direction = side * (find_hemisphere(quantity, unit) or 1) if side else -1 if sign == "-" else 1
    return direction * (int(degrees) + minutes / 60 + seconds / 3600)
