"""What `read_observations` relies on in a reader."""

import codecs
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from cycleda.base.accounting import InputNote, Unaccounted
from cycleda.base.errors import InputError, InputWarning
from cycleda.observations.columns import ReadOptions
from cycleda.observations.qc.screening import flag_unsound
from cycleda.observations.readers import READERS
from cycleda.observations.readers.base import Reader, Source
from cycleda.observations.table import COLUMNS, OK, empty_table
from cycleda.testing.promises import require

_NAME = "sample file"
_FOREIGN = (b"", b"\n", bytes(range(256)), b"<html><body>404</body></html>", b"Dear reader\nthis is no data\n")


def check_reader(reader: Reader, sample: bytes, damages: int = 30) -> None:
    """Check that a reader takes only its own format, gives a sound table, balances its counts and copes with damage.

    Args:
        reader: The reader.
        sample: A small, sound file.
        damages: How many cut or altered copies of it are read too.

    Raises:
        AssertionError: It breaks the promise that the message names.
    """
    require(reader.recognises(sample), "it must recognise the sample")
    for data in () if reader is READERS["csv"] else _FOREIGN:  # CSV is tried last, and takes almost any text
        require(not reader.recognises(data), f"it must not recognise {data[:30]!r}")
    for name in READERS.built_in:
        if name != "csv" and READERS[name] is not reader:
            require(not READERS[name].recognises(sample), f"the reader {name} must not take the sample for its own")

    table = _read(reader, sample, strict=True)
    _check_table(table)
    require((table["flag"] == OK).any(), "the sample must give a good value")
    flagged = flag_unsound(table)
    unsound = flagged[(table["flag"] == OK) & flagged["flag"].isin(("position", "range"))]
    require(unsound.empty, f"values must be in SI units and positions in degrees, unlike\n{unsound.head(3)}")
    require(_read(reader, sample).equals(table), "a second reading must give the same table")
    for how, data in _text_variants(sample):
        require(
            reader.recognises(data) and _read(reader, data).equals(table), f"text must read the same {how} as without"
        )
    for how, data in _damaged_copies(sample, damages):
        _check_damaged(reader, data, how)


def _read(reader: Reader, data: bytes, strict: bool = False) -> pd.DataFrame:
    source = Source(_NAME, data, ReadOptions(strict=strict))
    with warnings.catch_warnings(record=True, action="ignore", category=InputWarning) as caught:
        warnings.simplefilter("always", InputNote)
        table = reader.read(source)
        source.accounts.close(_NAME)
    gaps = [str(note.message) for note in caught if note.category is Unaccounted]
    require(not gaps, f"what was read must be either used or explained, unlike: {gaps}")
    return table


def _check_table(table: pd.DataFrame) -> None:
    require(
        table.dtypes[: len(COLUMNS)].equals(empty_table().dtypes),
        f"the table must begin with the columns and types that build_rows gives, not\n{table.dtypes}",
    )


def _check_damaged(reader: Reader, data: bytes, how: str) -> None:
    try:
        reader.recognises(data)
        table = _read(reader, data)
    except InputError as error:
        require(_NAME in str(error), f"a refusal must name the file, as those of source.error do, unlike: {error}")
    except Exception as error:
        raise AssertionError(f"a file {how} must give a table or an InputError, not {error!r}") from error
    else:
        _check_table(table)


def _text_variants(sample: bytes) -> Iterator[tuple[str, bytes]]:
    if b"\0" not in sample and sample.decode(errors="ignore").encode() == sample:
        plain = sample.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
        yield "with Windows' line ends", plain.replace(b"\n", b"\r\n")
        yield "with a byte-order mark", codecs.BOM_UTF8 + plain


def _damaged_copies(sample: bytes, count: int) -> Iterator[tuple[str, bytes]]:
    for turn, at in enumerate(np.random.default_rng(0).integers(1, len(sample), count)):
        if turn % 3 == 0:
            yield f"that is cut off at byte {at}", sample[:at]
        else:
            byte = b"?\xff"[turn % 3 - 1 :][:1]
            yield f"with {byte!r} at byte {at}", sample[:at] + byte + sample[at + 1 :]
