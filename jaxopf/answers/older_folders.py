"""Recover from the texts in a folder of an earlier release what has fields of its own today.

Nothing else reads jaxopf's own messages. These patterns are those of the stored texts, and must
not follow a change in today's wording.
"""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_SEARCH_NOTE = r"(?P<how>ended early|was held back): (?P<note>.*)"


def search_notes(texts: "pd.Series") -> "pd.DataFrame":
    """Return the `note` of each text's search, and whether that ended `early`."""
    parts = texts.astype(object).fillna("").str.extract(_SEARCH_NOTE)
    return parts.assign(early=parts.how == "ended early", note=parts.note.fillna(""))[
        ["early", "note"]
    ]


def notes_by_run(notes: Iterable[str], count: int) -> "pd.Series":
    """Return the note of each of a result's runs, from the notes of the whole."""
    import pandas as pd  # slow to import

    matches = filter(None, (re.match(r"run (\d+) ", note) for note in notes))
    by_run = {int(match[1]): match.string for match in matches}
    return pd.Series([by_run.get(run, "") for run in range(count)])


def breaks_q_limits(reasons: "pd.Series") -> "pd.Series":
    """Tell which points broke a Q limit. A reason names only the worst limit, so some are NA."""
    reasons = reasons.astype(object).fillna("")
    is_worst = reasons.str.startswith("Q at bus") & ~reasons.str.contains("after losing")
    return is_worst.astype("boolean").mask(~is_worst & reasons.str.contains(r", and \d+ more"))


def had_load_law(case_text: str) -> bool:
    """Tell by its solved case whether a result with no `load_law` had voltage-dependent loads."""
    return "Loads depend on voltage in the study." in case_text
