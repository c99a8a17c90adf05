"""What the tests of the binary readers share."""

import warnings

from hypothesis import strategies as st

from cycleda.base.accounting import InputNote, Unaccounted
from cycleda.base.errors import InputError, InputWarning
from cycleda.observations.readers import read_observations
from cycleda.observations.table import COLUMNS

# Each edit is (where, as a share of the length; how many bytes to remove; what to put there).
EDITS = st.lists(
    st.one_of(
        st.tuples(st.integers(0, 9999), st.just(1), st.binary(min_size=1, max_size=1)),
        st.tuples(st.integers(0, 9999), st.integers(0, 40), st.binary(max_size=8)),
    ),
    min_size=1,
    max_size=5,
)


def apply_edits(data, edits):
    for share, removed, inserted in edits:
        start = len(data) * share // 10000
        data = data[:start] + inserted + data[start + removed :]
    return data


def read_bytes(folder, data, **options):
    path = folder / "observations"
    path.write_bytes(data)
    return read_observations(path, **options)


def allow_only_notes():
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", InputNote)
    warnings.simplefilter("error", Unaccounted)


def read_cleanly(folder, data, **options):
    with warnings.catch_warnings():
        allow_only_notes()
        return read_bytes(folder, data, **options)


def assert_read_or_refused(folder, data, **options):
    with warnings.catch_warnings():
        allow_only_notes()
        warnings.simplefilter("ignore", InputWarning)
        try:
            table = read_bytes(folder, data, **options)
        except InputError as error:
            assert "observations" in str(error)
        else:
            assert tuple(table.columns[: len(COLUMNS)]) == COLUMNS


def values(table, query=None):
    """variable -> its first value among the rows that match."""
    rows = table.query(query) if query else table
    return rows.groupby("variable")["value"].first().to_dict()


def rejected(table):
    return set(table.query("flag == 'provider'")["variable"])
