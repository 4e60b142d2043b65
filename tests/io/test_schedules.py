"""A solution over time, in each form that `check` reads."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopf
from jaxopf.engine.problem import study_of
from jaxopf.io.tables.controls import read_controls
from tests.answers.periods import day
from tests.references import THREE_BUS

STUDY = study_of(day.problem())
X = read_controls(day.controls(), STUDY)
TYPED = """\
Step,PG2 (MW),V1,V2,storage_kw,placed_storage_1_mw,dg_bus,PDG1 (MW),storage_bus,storage_size_mw
1,50,1.05,1.04,-6000,-2,3,12,4,4
2,55,1.05,1.04,-4000,0,,,,4
3,60,1.05,1.04,3000,1,,,,4
4,60,1.05,1.04,0,-1,,,,4
"""
NAMED = dict(
    zip(
        STUDY.structure.names(STUDY.grid, True),
        X * STUDY.structure.engineering_scale(STUDY.grid),
        strict=True,
    )
)
COLUMNS = dict(
    zip(
        STUDY.structure.instant.names(STUDY.grid, True),
        np.array(list(NAMED.values()))[STUDY.structure.place],
        strict=True,
    )
)


def turned(text):
    return "\n".join(
        map(",".join, zip(*(row.split(",") for row in text.splitlines()), strict=True))
    )


@pytest.mark.parametrize(
    "text",
    [
        TYPED,
        "A day's plan\n\n" + TYPED.replace(",", ";").replace(".", ",") + "Source: mine",
        TYPED.replace("PG2 (MW)", "PG2").replace("\n1,", "\n,MW,p.u.,,,,,,,\n1,"),
        turned(TYPED),
        "name,value\n" + "\n".join(f"{name},{value}" for name, value in NAMED.items()),
    ],
    ids=["plain", "titled", "units below", "turned", "names and values"],
)
def test_a_typed_schedule_is_read(text, write):
    assert read_controls(write("day.csv", text), STUDY) == pytest.approx(X)


@given(st.permutations(range(4)), st.permutations(list(COLUMNS)), st.sampled_from([0, 1]))
def test_numbered_rows_and_columns_may_have_any_order(rows, columns, first):
    table = pd.DataFrame(COLUMNS, pd.RangeIndex(first, first + 4, name="period"))
    assert read_controls(table.iloc[list(rows)][list(columns)], STUDY) == pytest.approx(X)


def test_rows_with_the_studys_labels_may_have_any_order():
    table = pd.DataFrame(COLUMNS | {"label": day.LABELS}).sort_values("label", ignore_index=True)
    assert read_controls(table, STUDY) == pytest.approx(X)


def test_objects_and_vectors_are_read():
    flat = day.controls(storage_mw=[-6, -4, 3, 0])
    for source in (X, NAMED, COLUMNS, flat):
        assert read_controls(source, STUDY) == pytest.approx(X)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (TYPED + "Total,225,,,-7000,-2,,,,", "line 6: skipped, as it is no period"),
        (TYPED.replace("Step", "Cost"), "skipped, as these follow from the controls: Cost"),
        (TYPED.replace("\n", ",mode\n"), "the text under 'mode' is not read"),
        (TYPED.replace("Step", "hours"), "'hours' differs from the study's own"),
        (
            "\n".join(f"{k},{v}" for k, v in NAMED.items() if "vg_1" not in k) + "\nV1,1.05",
            "no period is given for V1",
        ),
    ],
)
def test_what_is_not_honoured_gets_a_warning(text, warning, write):
    with pytest.warns(UserWarning, match=warning):
        assert read_controls(write("day.csv", text), STUDY) == pytest.approx(X)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (TYPED.rsplit("\n", 2)[0], "3 rows of values, but four_bus has 4 periods"),
        (TYPED.replace("Step", "Period").replace("\n2,", "\n7,"), "no row for period 2"),
        (TYPED.replace(",55,", ",,"), r"line 3: PG2 \(MW\) is empty"),
        (TYPED.replace("0,,,,4", "0,,13,,4"), "line 3: PDG1 .* is 13, and 12 before"),
        (TYPED.replace("V2", "V1"), "V1 is given twice"),
        (TYPED.replace("V2", "wind"), "unknown control 'wind'"),
        ("pg_2_mw_t5,50", "period 5, but the study has periods 1 to 4"),
        (day.controls(pg_mw=[0, 50]), "pg_mw needs 4 lists"),
        (day.controls(vg_pu=[[1, 1], [1], [1, 1], [1, 1]]), "period 2: vg_pu has 1 values"),
        (COLUMNS | {"pg_2_mw": [1, 2]}, "pg_2_mw has 2 values, but there are 4 periods"),
    ],
)
def test_a_faulty_schedule_is_refused_by_place(source, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        read_controls(write("day.csv", source) if isinstance(source, str) else source, STUDY)


@pytest.mark.parametrize(
    ("heading", "times", "is_warned"),
    [
        ("hour", "6|7|8", False),
        ("hour", "7|8|9", False),
        ("hour", "3|2|1", True),
        ("hour", "1|2|3", True),
        ("time", "6:00|6:30|7:00", True),
        ("Zeit", "8:00|7:00|6:00", True),
    ],
)
def test_times_that_are_not_the_studys_get_a_warning(heading, times, is_warned, write, recwarn):
    periods = {"load": [1, 1, 1], "labels": ["06:00", "07:00", "08:00"]}
    rows = "".join(f"\n{time},60,40,1,1,1" for time in times.split("|"))
    table = write("day.csv", f"{heading},pg_2_mw,pg_3_mw,V1,V2,V3{rows}")
    read_controls(table, study_of(jaxopf.load(THREE_BUS, periods=periods)))
    assert any("are not the study's" in str(each.message) for each in recwarn) == is_warned


def test_a_study_of_one_instant_names_a_schedule_for_what_it_is(write):
    table = write("day.csv", "period,pg_2_mw,vg_1_pu\n1,50,1.05\n2,55,1.05\n")
    with pytest.raises(jaxopf.InputError, match="a row for each period, but ieee30 has no periods"):
        read_controls(table, study_of(jaxopf.load("ieee30")))
