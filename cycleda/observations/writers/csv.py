"""The native long form of CSV."""

from typing import TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cycleda.base.text import neutralise_cell

_BATCH_ROWS = 100_000


def write_csv(table: pd.DataFrame, stream: TextIO) -> None:
    """Write every row and column, with numbers in the fewest digits that read back exactly and times in UTC."""
    stream.write(",".join(_quote(str(name)) for name in table.columns) + "\n")
    for start in range(0, len(table), _BATCH_ROWS):
        batch = table.iloc[start : start + _BATCH_ROWS]
        columns = [pc.fill_null(_as_text(column), "") for _, column in batch.items()]
        stream.write("\n".join(pc.binary_join_element_wise(*columns, ",").to_pylist()) + "\n")


def _quote(text: str) -> str:
    """Semicolons and tabs are quoted too, since a spreadsheet in another locale starts a new cell at them."""
    text = neutralise_cell(text)
    return '"' + text.replace('"', '""') + '"' if any(sign in text for sign in ',;\t"\r\n') else text


def _as_text(column: pd.Series) -> pa.Array:
    if pd.api.types.is_float_dtype(column):
        digits = pc.cast(pa.array(column.astype(float).to_numpy(), from_pandas=True), pa.string())
        return pc.replace_substring_regex(digits, r"^(-?\d+)$", r"\1.0")
    codes, values = pd.factorize(column)
    if isinstance(values, pd.DatetimeIndex):
        times = values.tz_convert(None) if values.tz else values
        spelled = pc.cast(pa.array(times.as_unit("us")), pa.string())
        texts = pc.replace_substring_regex(spelled, r"^(\S+) ([\d:]+)(?:\.0+|(\.\d+))$", r"\1T\2\3Z")
    else:
        spell = str if pd.api.types.is_numeric_dtype(column) else lambda value: _quote(str(value))
        texts = pa.array([spell(value) for value in values.tolist()], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))
