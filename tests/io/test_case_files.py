"""Reading, validating and writing cases."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import jaxopf
from jaxopf.grid.topology import bridges, cut_off_buses
from jaxopf.io.cases.case import read_case
from jaxopf.io.cases.matpower import format_m
from tests import oracle
from tests.references import AWKWARD, MATPOWER, THREE_BUS

CLEAN = THREE_BUS.read_text()


def grid_of(case):
    return read_case(case, {})[1]


def assert_same(grid, other):
    assert grid.base_mva == other.base_mva
    for table in ("bus", "gen", "branch", "gencost"):
        np.testing.assert_array_equal(getattr(grid, table), getattr(other, table))


VERSION_1 = "function [baseMVA, bus, gen, branch, areas, gencost] = old\nareas = [1 1];\n" + (
    CLEAN.split("\n", 2)[2].replace("mpc.", "").replace("-360\t360", "11\t2\t-10\t-1")
)
RESAVED = {
    "commas": re.sub(r"(?<=\d)\t", ", ", CLEAN),
    "no semicolons": CLEAN.replace(";", ""),
    "rows on one line": CLEAN.replace(";\n\t", "; "),
    "continued rows": CLEAN.replace("\t110", " ...\n 110"),
    "comments": CLEAN.replace("0.95;", "0.95; % it's ] fine\n%{\n9 9\n%}"),
    "another struct": CLEAN.replace("mpc", "grid"),
    "script": CLEAN.split("\n", 1)[1],
    "closed function": CLEAN + "end\n",
    "result columns": CLEAN.replace("360;", "360 1 2 3 4;").replace("0.95;", "0.95 30 0 0 0;"),
    "version 1": VERSION_1,
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": (CLEAN + "% Zürich – 3°\n").encode("cp1252"),  # noqa: RUF001
    "Windows-1251": (CLEAN + "% Данные сети, узел №1\n").encode("cp1251"),
    "GBK": (CLEAN + "% 节点负荷数据\n").encode("gbk"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
}


@pytest.mark.parametrize("kind", RESAVED)
def test_a_resaved_file_reads_as_the_clean_one(kind, write):
    assert_same(grid_of(write("case.M", RESAVED[kind])), grid_of(THREE_BUS))


def test_conversions_after_the_matrices_apply(write):
    text = CLEAN + "define_constants;\nmpc.bus(:, [PD QD]) = mpc.bus(:, [PD, QD]) / 1e3;\n"
    np.testing.assert_allclose(grid_of(write("kw.m", text)).bus[:, 2], [0, 0.05, 0.15])


def test_a_single_generator_and_huge_bus_numbers():
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][:, 0] += 9e14
    case["branch"][:, :2] += 9e14
    case |= {
        "gen": [9e14 + 1, 0, 0, 300, -300, 1.02, 100, 1, 300, 0],
        "gencost": [2, 0, 0, 2, 9, 0],
    }
    flow = jaxopf.power_flow(case)
    assert flow.converged and flow.bus.index[2] == 900_000_000_000_003


@pytest.mark.parametrize("layout", ["struct", "loose"])
def test_mat_files(layout, tmp_path):
    case = oracle.read_plain_case(THREE_BUS) | {"bus_name": np.array(["a", "b", "c"], object)}
    savemat(
        tmp_path / "c.mat", {"anything": case} if layout == "struct" else case, do_compression=True
    )
    grid = grid_of(tmp_path / "c.mat")
    assert_same(grid, grid_of(THREE_BUS))
    assert grid.bus_names == ("a", "b", "c")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"MATLAB 7.3 MAT-file", "7.3.*-v7"), (b"MATLAB 5.0" + b"\1" * 300, "damaged")],
)
def test_unreadable_mat_files_say_how_to_resave(content, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        grid_of(write("c.mat", content))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.03\t0.12", "0\t0", "line 16: branch row 2: r and x are both 0"),
        ("2\t3\t0.025", "2\t7\t0.025", "line 17: branch row 3: bus 7 is not in the bus table"),
        ("120\t10", "120\t130", "line 11: gen row 2: Pmin is above Pmax"),
        ("150\t40", "NaN\t40", "line 7: bus row 3: Pd is NaN"),
        ("\t2\t2\t50", "\t1\t2\t50", "bus 1 is listed more than once"),
        (
            "0.95;\n];",
            "0.95;\n9 1 5 1 0 0 1 1 0 110 1 1.05 0.95\n];",
            "bus 9 forms an island with load",
        ),
        ("1.02\t100", "1.02", "line 10: this row has 9 values where others have 10"),
        ("3\t0.05\t11", "4\t0.05\t11", "line 22: gencost row 3: n does not fit"),
        ("mpc.branch", "mpc.lines", "has no branch"),
        ("mpc.baseMVA = 100;", "mpc = scale_load(2, mpc);", "bad.m, line 3: 'scale_load'"),
    ],
)
def test_bad_data_is_refused_with_its_place(old, new, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.load(write("bad.m", CLEAN.replace(old, new)))


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.m").open("wb") as file:
        file.truncate(2**31)
    with pytest.raises(jaxopf.InputError, match="over the limit of 128 MiB"):
        grid_of(tmp_path / "huge.m")


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("mpc.dcline = [1 2 1 10 8];", "DC lines"),
        ("mpc.A = [1 0 0]; mpc.l = 0;", "user constraints"),
        ("mpc.gen(2, 11:16) = [0 100 -50 50 -20 20];", r"capability curves \(gen rows 2\)"),
        ("mpc.gen(3, [9 10]) = [0 -20];", r"dispatchable loads \(gen rows 3\)"),
    ],
)
def test_unmodelled_data_is_never_dropped_in_silence(statement, message, write):
    with pytest.warns(jaxopf.UnmodelledWarning, match=message):
        assert re.search(
            message, jaxopf.power_flow(write("c.m", CLEAN + statement)).to_dict()["notes"][0]
        )


def test_with_no_gencost_only_cost_is_refused(write):
    path = write("c.m", CLEAN[: CLEAN.index("mpc.gencost")])
    assert jaxopf.power_flow(path).converged
    assert jaxopf.load(path, objective="loss").objective == "loss"
    with pytest.raises(jaxopf.InputError, match="no gencost"):
        jaxopf.load(path)


def test_zero_ratings_and_full_or_zero_angles_are_no_limits():
    bands = jaxopf.load(AWKWARD)._study.model.bands
    assert (
        np.isinf(bands["flow_from"].upper[[2, 5]]).all() and bands["flow_from"].upper[0] == 60 / 50
    )
    assert np.isinf(bands["angle"].upper[[1, 2]]).all() and bands["angle"].upper[0] == np.pi / 6


def test_bridges_are_the_branches_whose_loss_cuts_off_a_bus():
    grid = grid_of(MATPOWER / "case118.m")
    assert bridges(grid).tolist() == [row for row in range(186) if len(cut_off_buses(grid, [row]))]


FINITE = st.floats(allow_nan=False, allow_infinity=False)
NAME = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0\n\r"), max_size=12)


@given(
    st.lists(FINITE, min_size=12, max_size=12), st.lists(NAME, min_size=3, max_size=3), st.text()
)
def test_write_then_read_is_lossless(tmp_path_factory, numbers, names, comment):
    grid = replace(grid_of(THREE_BUS), bus_names=tuple(names))
    grid.bus[:, 2:6] = np.reshape(numbers, (3, 4))
    grid.gen[0, 3:5] = np.inf, -np.inf
    path = tmp_path_factory.getbasetemp() / "round.m"
    path.write_bytes(format_m(grid, "9 lives", comment.replace("\0", "")).encode())
    assert_same(grid_of(path), grid)
    assert grid_of(path).bus_names == grid.bus_names


EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 30),
        st.sampled_from([*"[](){};,'\"%=:.-^e09\n\0é", "", "end", "NaN", "1e999", "..."]),
    ),
    min_size=1,
    max_size=3,
)


def damaged(text, edits):
    for where, length, insert in edits:
        at = int(where * len(text))
        text = text[:at] + insert + text[at + length * (length % 2) :]
    return text


@settings(max_examples=400)
@given(EDITS)
@example([])
@pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")
def test_a_damaged_case_reads_or_gives_our_error(tmp_path_factory, edits):
    path = tmp_path_factory.getbasetemp() / "damaged.m"
    path.write_text(
        damaged(
            AWKWARD.read_text()
            + "k = find(mpc.bus(:, 2) == 1);\nif 1, mpc.bus(k, [3 4]) = 2^2; end\n",
            edits,
        )
    )
    try:
        assert len(jaxopf.power_flow(path).to_dict()) > 5
        assert jaxopf.load(path, objective="loss").names
    except jaxopf.InputError as error:
        assert edits and "damaged" in str(error)
