import warnings

import pytest

from cycleda.base.accounting import InputNote, Ledger, Unaccounted


def test_what_is_left_out_is_counted_by_reason_and_named():
    ledger = Ledger("a.csv", "columns", 15)
    ledger.leave_out("of no known quantity", names=list("abcdefghi"))
    ledger.leave_out("empty", 1)
    ledger.leave_out("repeated", 0)
    ledger.leave_out("empty", 2)
    with pytest.warns(InputNote) as caught:
        ledger.close(3)
    assert [str(note.message) for note in caught] == [
        "a.csv: 3 of 15 columns are used. Not used: 9 of no known quantity (a, b, c, d, e, f, g, h, ...); 3 empty."
    ]


def test_nothing_is_said_when_all_is_used_and_a_gap_is_a_fault():
    with warnings.catch_warnings(action="error"):
        Ledger("a.csv", "records", 4).close(4)
    with pytest.warns(Unaccounted, match="1 for no known reason"):
        Ledger("a.csv", "records", 4).close(3)
