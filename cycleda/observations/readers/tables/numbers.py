"""Numbers in a text table, however they are spelled."""

import re
import unicodedata
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cycleda.observations.columns import QUANTITIES, column_conversion
from cycleda.observations.readers.tables.cells import Cells, factorize_cells
from cycleda.observations.readers.tables.headers import is_unit

NO_VALUE = frozenset(
    ["", "nan", "-nan", "na", "n/a", "<na>", "null", "none", "missing", "m", "-", "--", ".", "\u2013", "\u2014"]
) | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}

_MAX_NUMBER_LENGTH = 100
_OTHER_MARK = {".": ",", ",": "."}
_HEMISPHERES = {"latitude": {"n": 1, "s": -1}, "longitude": {"e": 1, "w": -1}}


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
    has_commas = any(pc.any(pc.match_substring(cells.columns[index], ",")).as_py() for index in numeric.values())
    if cells.separator == "," and not has_commas:
        return "."
    seen = {mark: _find_first_match(cells, dict.fromkeys(numeric.values(), rf"\d[{mark}]\d")) for mark in ".,"}
    if not seen[","] and (cells.separator == "," or not seen["."]):
        return "."
    proofs = {}
    for mark in ".,":
        patterns = {index: _proof_pattern(mark, name in _HEMISPHERES) for name, index in numeric.items()}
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


def read_numbers(cells: Cells, quantity: str, mark: str) -> NDArray[np.float64]:
    """Read a quantity's column in SI units, with NaN for no value. Rows with anything else in it are left out."""
    field = cells.fields[quantity]
    missing = cells.source.options.missing
    words = NO_VALUE | {word.strip().casefold() for word in missing if isinstance(word, str)}
    values, bad = parse_numbers(cells[quantity], mark, words, quantity, field.unit)
    cells.leave_out(field.index, bad, "is not a number", "Correct it, or list it under 'missing' if it means no value")
    codes = [parse_number(code, ".") if isinstance(code, str) else code for code in missing]
    values[np.isin(values, [code for code in codes if code is not None])] = np.nan
    scale, offset = column_conversion(quantity, field.unit)
    with np.errstate(over="ignore"):
        return values if (scale, offset) == (1, 0) else values * scale + offset


def parse_numbers(
    column: pa.ChunkedArray, mark: str, no_value: frozenset[str], quantity: str = "value", unit: str | None = None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Parse a column. Plain numbers are converted together, and the rest one by one with `parse_number`.

    Args:
        column: Trimmed text.
        mark: The decimal mark.
        no_value: The words, in lower case, that stand for NaN.
        quantity: What the column holds.
        unit: The column's unit, which a cell may repeat.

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
        parsed = [np.nan if text.casefold() in no_value else parse_number(text, mark, quantity, unit) for text in texts]
        values[~plain] = np.array(parsed, dtype=float)[which]
        bad[~plain] = np.array([number is None for number in parsed])[which]
    return values, bad


def parse_number(text: str, mark: str, quantity: str = "value", unit: str | None = None) -> float | None:
    """Parse one number with this decimal mark, or return None.

    It may have grouped thousands, an accountant's minus, its column's `unit`, or a hemisphere if `quantity` is
    latitude or longitude.
    """
    if len(text) > _MAX_NUMBER_LENGTH:
        return None
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).casefold()
    text = text.replace("\u2212", "-").replace("\u2013", "-")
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
    side = _HEMISPHERES.get(quantity, {}).get(suffix.lstrip("° "))
    if side:
        return None if sign else side * value
    same_unit = is_unit(quantity, suffix) and column_conversion(quantity, suffix) == column_conversion(quantity, unit)
    return value if same_unit else None
