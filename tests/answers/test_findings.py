"""What the stored reasons of searches can tell of their Q limits."""

import pytest

from jaxopf.answers.findings import q_limit_advice

Q, V = "Q at bus 2 is 61 MVAr (max 60)", "V at bus 3 is 1.2 p.u. (max 1.1)"


@pytest.mark.parametrize(
    ("reasons", "count"),
    [
        ([Q, f"{Q}, and 2 more", V, ""], "2 of 4"),
        ([Q, f"{V}, and 1 more"], "At least 1 of 2"),
        ([f"{Q} after losing branch 1", V], None),
    ],
)
def test_searches_outside_q_limits_are_counted_as_far_as_is_known(reasons, count):
    counts = [note.partition(" searches")[0] for note in q_limit_advice(reasons)]
    assert counts == [count] * bool(count)
