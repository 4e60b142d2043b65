"""All that a release has offered stays: names, signatures, flags and JSON keys."""

import re

import pytest

from tests import interface
from tests.references import DATA

RELEASED = set((DATA / "released_interface.txt").read_text().splitlines())


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("python", interface.python_lines),
        ("flag", interface.flag_lines),
        ("json", interface.json_lines),
    ],
)
def test_nothing_released_is_gone_or_changed(kind, lines):
    released = {line for line in RELEASED if line.startswith(kind)}
    found = set(lines())
    # A parameter that was required may gain a default.
    found |= {re.sub(r" = .*(?= at \d+\)$)", "", line) for line in found}
    assert len(released) > 100 and sorted(released - found) == []


def test_nothing_released_needs_a_new_argument():
    owners = {line.partition("(")[0] for line in RELEASED if line.startswith("python")}
    owners |= {" ".join(line.split()[:2]) for line in RELEASED if line.startswith("flag")}
    for line in {*interface.python_lines(), *interface.flag_lines()} - RELEASED:
        if line.startswith("python") and "(" in line and line.partition("(")[0] in owners:
            assert " = " in line, line
        elif " ".join(line.split()[:2]) in owners and line.startswith("flag"):
            assert not line.endswith("required") and " argument " not in line, line
