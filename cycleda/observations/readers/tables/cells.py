"""Splitting a text table into cells: its separator, its header under any title, and its rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import SupportsInt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from cycleda.base.errors import InputError
from cycleda.base.text import decode, detect_encoding, normalise_text, restore_cell
from cycleda.base.zones import is_zone
from cycleda.observations.columns import HEMISPHERES, QUANTITIES
from cycleda.observations.readers.base import Source
from cycleda.observations.readers.tables.companions import find_hemisphere_column
from cycleda.observations.readers.tables.headers import (
    Field,
    Heading,
    add_hemisphere,
    header_key,
    is_unit,
    match_fields,
    parse_header,
)

MAX_TITLE_LINES = 200
MAX_COLUMNS = 5000
MAX_LINES_IN_ROW = 50

_SEPARATORS = ",;\t|"
_PADDING = " \t\n\0\u00a0\u200b\u3000\ufeff"
_BLOCK_SIZE = 4_000_000
_BATCH_ROWS = 50_000
_SAMPLE_ROWS = 30


@dataclass
class Cells:
    """A table's cells as trimmed text, column by column.

    Attributes:
        fields: The column and unit of each quantity.
        lines: Each row's line number in the file.
        undecodable: The error to raise if a column with undecodable text is used.
        skipped: How many lines below the header are no rows, by cause.
        keep: Which rows have not been left out.
        set_aside: How many rows have been left out, by cause.
        used: The columns that have been asked for.
    """

    source: Source
    separator: str
    heading: Heading
    fields: dict[str, Field]
    columns: list[pa.ChunkedArray]
    lines: NDArray[np.int64]
    undecodable: InputError | None
    skipped: Counter[str]
    keep: NDArray[np.bool_] = field(init=False)
    set_aside: Counter[str] = field(default_factory=Counter)
    used: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.keep = np.ones(len(self.lines), dtype=bool)

    @property
    def headers(self) -> list[str]:
        """Each column's header."""
        return self.heading.names

    def account(self, used_rows: SupportsInt, reasons: Mapping[str, SupportsInt]) -> None:
        """Enter the columns, and the lines below the header, in the source's accounts once the table has been read.

        Args:
            used_rows: How many rows gave a result, counted from that result.
            reasons: Why the other undamaged rows gave none, and how many.
        """
        described = ((f.index, f.unit_column, f.quality_column, f.hemisphere_column) for f in self.fields.values())
        used = self.used | {index for indices in described for index in indices if index is not None}
        unused = [
            header[:40] or f"column {index + 1}"
            for index, header in enumerate(self.headers)
            if index not in used and (header or pc.any(pc.not_equal(self.columns[index], "")).as_py())
        ]
        accounts = self.source.accounts
        accounts.count("columns", len(used), len(used))
        accounts.discard("columns", "unknown or not needed", len(unused), unused)
        skipped = self.skipped + self.set_aside
        accounts.tally("lines of data", len(self.lines) + self.skipped.total(), used_rows, {**skipped, **reasons})

    def column(self, index: int) -> pa.ChunkedArray:
        """Return a column by its index. Text in an unknown code page raises only here, where it is used."""
        cells = self.columns[index]
        self.used.add(index)
        if self.undecodable and pc.any(pc.match_substring(cells, "\ufffd")).as_py():
            raise self.undecodable
        return cells

    def __getitem__(self, quantity: str) -> pa.ChunkedArray:
        return self.column(self.fields[quantity].index)

    def quote(self, index: int, row: int) -> str:
        """Cite a cell and its header, for a message."""
        return f"{self.columns[index][row].as_py()[:60]!r} in column '{self.headers[index]}'"

    def refuse(self, index: int, row: int, problem: str) -> InputError:
        """Return the error to raise for a cell. `problem` continues a sentence about it."""
        return self.source.error(f"line {self.lines[row]}: {self.quote(index, row)} {problem}")

    def leave_out(self, index: int, bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
        """Leave out the rows marked `bad` in a column. It reports and raises as `report_bad_cells` does."""
        self.report_bad_cells(index, bad, problem, remedy, "row")
        self.set_aside["damaged"] += int(np.count_nonzero(bad & self.keep))
        self.keep &= ~bad

    def report_bad_cells(self, index: int, bad: NDArray[np.bool_], problem: str, remedy: str, unit: str) -> None:
        """Note the cells marked `bad` in a column as damage.

        Args:
            index: The column.
            bad: For each row.
            problem: Continues a sentence about a cell, without a full stop.
            remedy: A sentence without its full stop.
            unit: What each cell costs, "row" or "value".

        Raises:
            InputError: Most rows are bad, which is no damage but a spelling that needs an option.
        """
        rows = np.flatnonzero(bad & self.keep)
        if rows.size == 0:
            return
        if 2 * rows.size > np.count_nonzero(self.keep):
            raise self.refuse(index, rows[0], f"{problem}. {remedy}.")
        cause = f"{self.quote(index, rows[0])} {problem} ({remedy[0].lower()}{remedy[1:]})"
        self.source.damaged(f"line {self.lines[rows[0]]}", cause, rows.size, unit)


def factorize_cells(cells: pa.ChunkedArray) -> tuple[list[str], NDArray[np.int32]]:
    """Return each different text in order of appearance, and which of them each cell holds."""
    texts = pc.unique(cells)
    return texts.to_pylist(), pc.index_in(cells, texts).to_numpy()


def holds_only_numerals(cells: pa.ChunkedArray) -> bool:
    """Tell at a glance whether a column has no letters, and no other character that comes after 9 in Unicode."""
    texts = (chunk.buffers()[2] for chunk in cells.chunks)
    return all(np.frombuffer(text or b"", np.uint8).max(initial=0) <= ord("9") for text in texts)


def read_cells(
    source: Source,
    match: Callable[[Source, Heading], dict[str, Field]] = match_fields,
    knows: Callable[[str], bool] | None = None,
    first_line: int = 1,
) -> Cells | None:
    """Find a table's header and separator, and split its rows. Rows of the wrong width are noted as damage.

    Args:
        source: The file.
        match: Finds the fields from the top of the table. A table of another kind brings its own.
        knows: For such a table, whether a header is one of its own, which helps to find the header line.
        first_line: The number of the source's first line, if it is part of a file.

    Returns:
        The cells, or None if the table has no rows.

    Raises:
        InputError: The columns cannot be matched or are too many, or no row fits the header.
    """
    text, undecodable = _decode_text(source)
    if source.cut_off and not text.endswith("\n"):
        source.damaged("line " + str(text.count("\n") + 1), "the row is cut off", unit="row")
        text = text[: text.rfind("\n") + 1]
    *top, rest = text.rstrip("\n\0").split("\n", MAX_TITLE_LINES)
    del text
    top, rest_lines = ([*top, rest], []) if len(top) < MAX_TITLE_LINES else (top, [rest])
    if not any(line.strip() for line in [*top, *rest_lines]):
        return None
    start, separator = _find_header(source, top, knows)
    headers = [restore_cell(cell) for cell in _split(top[start].lstrip("# "), separator)]
    below = _split(top[start + 1].lstrip("#"), separator) if start + 1 < len(top) else []
    while headers and not headers[-1] and len(headers) > len(below):
        headers.pop()
    if len(headers) > MAX_COLUMNS:
        raise source.error(f"it has over {MAX_COLUMNS} columns. Keep those that are needed.")
    has_units = _is_unit_row(below)
    units = [cell.strip("()[] ") for cell in below] if has_units else []
    first, width = start + 1 + has_units, len(headers)
    rows = (_split(line, separator) for line in top[first : first + _SAMPLE_ROWS])
    heading = Heading(top[:start], headers, (units + [""] * width)[:width], [row for row in rows if len(row) >= width])
    try:
        fields = _add_hemispheres(heading, match(source, heading))
    except InputError as error:
        raise undecodable if undecodable and "\ufffd" in top[start] else error from None
    body, skipped = "\n".join([*top[first:], *rest_lines]), Counter[str]()
    del rest, rest_lines
    columns, lines = _parse_rows(source, body, separator, width, first + first_line, skipped)
    del body
    filled = np.zeros(len(lines), dtype=bool)
    for column in columns:
        if not filled.all():
            filled |= pc.not_equal(column, "").to_numpy()
    if not filled.all():
        columns, lines = [column.filter(filled) for column in columns], lines[filled]
    if not lines.size and source.damage and not source.cut_off:
        raise source.error(f"{source.damage.place}: {source.damage.cause}, and no row fits. Check the separator.")
    return Cells(source, separator, heading, fields, columns, lines, undecodable, skipped) if lines.size else None


def _add_hemispheres(heading: Heading, fields: dict[str, Field]) -> dict[str, Field]:
    keys, taken = [header_key(name) for name in heading.names], {field.index for field in fields.values()}
    for name in HEMISPHERES.keys() & fields.keys():
        column = find_hemisphere_column(keys, heading.samples, name, fields[name].index)
        sided = add_hemisphere(heading, name, fields[name])
        fields[name] = sided if column is None or column in taken else replace(sided, hemisphere_column=column)
    return fields


def _decode_text(source: Source) -> tuple[str, InputError | None]:
    try:
        return decode(source.data, source.name, source.options.encoding), None
    except InputError as error:
        encoding = detect_encoding(source.data) or source.options.encoding or "utf-8"
        return normalise_text(source.data.decode(encoding, "replace")), error


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip(_PADDING) for cell in cells]


def _find_header(source: Source, top: list[str], knows: Callable[[str], bool] | None) -> tuple[int, str]:
    """The line and separator that give the most known names above rows that fit, or else the most cells."""
    mapped = {header_key(column.name) for column in source.options.columns.values()}
    best, best_score = (0, source.options.separator or ","), (0, 0, False, 0)
    for number, line in enumerate(top):
        # Spaces separate cells only where nothing else does, since headers such as "wind speed" hold them too.
        for separator in source.options.separator or [sign for sign in _SEPARATORS if sign in line] or " ":
            cells = _split(line, separator)[:MAX_COLUMNS]
            words = {cell for cell in cells if re.search(r"[^\W\d]", cell)}
            if knows:
                known = sum(map(knows, set(cells))) if any(map(knows, words)) else 0
            else:
                known = sum(header_key(cell) in mapped or parse_header(cell) is not None for cell in words)
            if known > 1:
                score = (1 + _fits_rows(cells, top[number + 1 :], separator), known, separator != " ", 0)
            else:
                score = (0, 0, separator != " ", len(words))
            if score > best_score:
                best, best_score = (number, separator), score
        if best_score[:2] >= (2, 4) and number > best[0] + 10:
            break
    return best


def _fits_rows(header: list[str], following: list[str], separator: str) -> bool:
    """Whether the next lines are as wide as a header. A legend also names the columns, but is not."""
    width = max(index for index, cell in enumerate(header, 1) if cell)
    lines = islice((line for line in following if line.strip(_PADDING + separator) and line[0] != "#"), 12)
    rows = [_split(line, separator) for line in lines]
    return 3 * sum(len(row) >= width and not any(row[len(header) :]) for row in rows) >= max(len(rows), 1)


def _is_unit_row(below: list[str]) -> bool:
    quantities = [quantity for quantity, kind in QUANTITIES.items() if kind]
    cells = {cell.strip("()[] ") for cell in below} - {"", "1"}

    def is_any_unit(cell: str) -> bool:
        return bool(re.fullmatch(r"[+-]\d\d:?[03]0", cell)) or any(is_unit(quantity, cell) for quantity in quantities)

    if not all(
        is_any_unit(cell) for cell in cells if re.match(r"[-+.,]?\d|.* \d{4}\b(?<!8601)", cell) and "since" not in cell
    ):
        return False
    return any(is_any_unit(cell) or is_zone(cell) for cell in cells)


_Rows = tuple[list[pa.ChunkedArray], NDArray[np.int64]]


def _parse_rows(source: Source, body: str, separator: str, width: int, first_line: int, skipped: Counter[str]) -> _Rows:
    """Rows a block at a time, so that one odd line slows only its own block."""
    columns: list[list[pa.Array]] = [[] for _ in range(width)]
    numbers = [np.zeros(0, dtype=np.int64)]
    start = 0
    while start < len(body):
        end = _find_block_end(body, start)
        block = body[start:end]
        parts, lines = _parse_regular_rows(block, separator, width, first_line) or _parse_irregular_rows(
            source, block, separator, width, first_line, skipped
        )
        for column, part in zip(columns, parts, strict=True):
            column.extend(pc.utf8_trim(part, _PADDING).chunks)
        numbers.append(lines)
        start, first_line = end + 1, first_line + block.count("\n") + 1
    return [pa.chunked_array(column, pa.large_string()) for column in columns], np.concatenate(numbers)


def _find_block_end(body: str, start: int) -> int:
    """A line end outside quotes. After a stray quote there is none, and the block is the rest of the file."""
    end = body.find("\n", start + _BLOCK_SIZE)
    quotes = body.count('"', start, end)
    while end >= 0 and quotes % 2:
        previous, end = end, body.find("\n", end + 1)
        quotes += body.count('"', previous, end)
    return len(body) if end < 0 else end


def _parse_regular_rows(body: str, separator: str, width: int, first_line: int) -> _Rows | None:
    """The quick way, for a table in which every line is one whole row."""
    if separator == " " or body.count('"') % 2 or f'{separator} "' in body:
        return None
    names = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(f"{body}\n".encode(errors="replace")),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(delimiter=separator),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != body.count("\n") + 1:
        return None
    return table.columns, first_line + np.arange(len(table))


def _parse_irregular_rows(
    source: Source, body: str, separator: str, width: int, first_line: int, skipped: Counter[str]
) -> _Rows:
    rows = _iterate_whole_rows(source, body.split("\n"), separator, width, first_line, skipped)
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines: list[int] = []
    while batch := list(islice(rows, _BATCH_ROWS)):
        lines += [line for line, _ in batch]
        for index, column in enumerate(chunks):
            column.append(pa.array([cells[index] for _, cells in batch], pa.large_string()))
    return [pa.chunked_array(column, pa.large_string()) for column in chunks], np.array(lines, dtype=np.int64)


def _iterate_whole_rows(
    source: Source, lines: list[str], separator: str, width: int, first_line: int, skipped: Counter[str]
) -> Iterator[tuple[int, list[str]]]:
    position = 0
    while position < len(lines):
        line = lines[position]
        cells, used = _row_at(lines, position, separator)
        is_comment = separator == " " and line.startswith("#")  # such as the header of a second file that is appended
        if len(cells) >= width and not "".join(cells[width:]).strip() and not is_comment:
            yield first_line + position, cells
            position += used
            continue
        if line.startswith(("#", "```")):
            skipped["comments"] += 1
        elif line.strip(_PADDING + separator):
            skipped["damaged"] += 1
            cause = f"the row has {len(cells)} cells and the header has {width}" if cells else "a quote is not closed"
            source.damaged(f"line {first_line + position}", cause, unit="row")
        position += 1


def _row_at(lines: list[str], position: int, separator: str) -> tuple[list[str], int]:
    """A row's cells, and the number of lines that it takes. No cells if its quotes do not close."""
    line = lines[position]
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator), 1
    following = (lines[index].strip(" ") + "\n" for index in range(position, len(lines)))
    reader = csv.reader(islice(following, MAX_LINES_IN_ROW), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return _split(line, separator) if line.count('"') % 2 == 0 else [], 1
