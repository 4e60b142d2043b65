"""What a folder's rows tell of their searches, from their columns or an older folder's texts."""

import pandas as pd
import pytest

from jaxopf.answers import older_folders
from jaxopf.answers.findings import q_limit_advice

Q, V = "Q at bus 2 is 61 MVAr (max 60)", "V at bus 3 is 1.2 p.u. (max 1.1)"


@pytest.mark.parametrize(
    ("columns", "count"),
    [
        ({"reason": [Q, f"{Q}, and 2 more", V, ""]}, "2 of 4"),
        ({"reason": [Q, f"{V}, and 1 more"]}, "At least 1 of 2"),
        ({"reason": [f"{Q} after losing branch 1", V]}, None),
        ({"reason": ["in other words", f"{V}, and 1 more"], "q": [True, True]}, "2 of 2"),
        ({"reason": [Q, Q, V], "q": [None, False, True]}, "2 of 3"),
    ],
)
def test_searches_outside_q_limits_are_counted_as_far_as_is_known(columns, count):
    notes = q_limit_advice(pd.DataFrame(columns), "q")
    assert [note.partition(" searches")[0] for note in notes] == ([count] if count else [])


def test_an_older_folders_notes_on_searches_are_recovered():
    notes = ["a note", "run 2 was held back: 3 held NaN", "run 0 ended early: it returned"]
    assert older_folders.search_notes(older_folders.notes_by_run(notes, 3)).values.tolist() == [
        [True, "it returned"],
        [False, ""],
        [False, "3 held NaN"],
    ]
    reasons = pd.Series([f"{V}; the search ended early: it returned", None])
    assert older_folders.search_notes(reasons).note.tolist() == ["it returned", ""]
