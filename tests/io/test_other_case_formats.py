"""Cases as people keep them: scripts, Saadat's tables, PYPOWER modules and foreign formats."""

import importlib
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pypower
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

import jaxopf
from jaxopf.grid import columns as col
from jaxopf.io.cases import matpower
from jaxopf.io.cases.case import read_case
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")

FOUR_BUS = {
    "baseMVA": 100,
    "bus": [
        [1, 3, 0, 0, 0, 0, 1, 1, 0, 132, 1, 1.08, 0.94],
        [2, 2, 20, 8, 0, 0, 1, 1, 0, 132, 1, 1.08, 0.94],
        [3, 1, 70, 25, 0, 0, 1, 1, 0, 132, 1, 1.08, 0.94],
        [4, 1, 55, 18, 0, 4, 1, 1, 0, 132, 1, 1.08, 0.94],
    ],
    "gen": [[1, 0, 0, 90, -60, 1.03, 100, 1, 160, 10], [2, 60, 0, 50, -30, 1.02, 100, 1, 110, 5]],
    "branch": [
        [1, 2, 0.02, 0.07, 0.03, 120, 0, 0, 0, 0, 1],
        [1, 3, 0.04, 0.15, 0.02, 120, 0, 0, 0, 0, 1],
        [2, 4, 0.03, 0.11, 0.02, 120, 0, 0, 0, 0, 1],
        [3, 4, 0.01, 0.09, 0, 120, 0, 0, 0.98, 0, 1],
    ],
}
#: From MATPOWER's runpf, as it stands and with every resistance halved.
LOSS_MW, HALVED_LOSS_MW = 3.322603, 1.632247


def matrix(name, rows):
    body = "\n".join(" ".join(map(str, row)) for row in np.atleast_2d(rows).tolist())
    return f"{name} = [{body}];\n"


SCRIPT = "".join(matrix(f"mpc.{key}", value) for key, value in FOUR_BUS.items())
MODULE = (
    "import numpy as np\n\ndef four():\n    ppc = {'version': '2'}\n"
    + "".join(f"    ppc[{key!r}] = np.array({value})\n" for key, value in FOUR_BUS.items())
    + "    return ppc\n"
)


def grid_of(case):
    return read_case(case, {})[1]


def notes_of(case):
    return "\n".join(grid_of(case).unmodelled)


def assert_loss(case, loss_mw=LOSS_MW):
    assert jaxopf.power_flow(case).to_dict()["loss_mw"] == pytest.approx(loss_mw, abs=1e-6)


def test_a_script_that_tidies_up_and_prints(write):
    path = write("c.m", f"clear; clc;\nclose all\n{SCRIPT}mpc.bus\ndisp('done')")
    assert_loss(path)
    assert not notes_of(path)


def test_a_loop_changes_the_case(write):
    loop = "for k = 1:size(mpc.branch,1)\n  mpc.branch(k,3) = mpc.branch(k,3)/2;\nend\n"
    assert_loss(write("c.m", SCRIPT + loop), HALVED_LOSS_MW)


def test_a_script_that_goes_on_to_solve_is_read_up_to_there(write):
    path = write("c.m", SCRIPT + "r = runpf(mpc);\nmpc.bus(3, 3) = 0;\nrunpf(mpc)")
    assert_loss(path)
    assert re.search("from line 12 .*change to mpc on line 13 is not applied", notes_of(path))


FARMS = """mpc.genfuel = {'coal'; 'wind'}; farms = [];
for k = 1:length(mpc.genfuel)
  if strcmp(mpc.genfuel{k}, 'wind'), farms = [farms; k]; end
end
"""


@pytest.mark.parametrize(
    "text",
    [
        SCRIPT + FARMS + "mpc.farms = farms;",
        SCRIPT + FARMS + "if ~isempty(farms), disp(farms), end\nr = runpf(mpc);",
        f"function mpc = c\n{FARMS}mpc.farms = farms;\n{SCRIPT}end",
        "mpc.made = datestr(now);\n" + SCRIPT,
        SCRIPT + "mpc.areas(mpc.bus(:, 7)) = unique(mpc.bus(:, 7));",
        SCRIPT + "mpc.bus_name = arrayfun(@(k) sprintf('b%d', k), 1:3, 'Uniform', false);",
        SCRIPT + "try\n  mpc.info(2).owner = getenv('USER');\ncatch\nend",
    ],
    ids=lambda text: text[-25:],
)
def test_a_statement_on_which_no_matrix_depends_is_skipped(text, write):
    assert_loss(path := write("c.m", text))
    assert "cannot be evaluated, and is skipped" in notes_of(path)


STEPS = [
    "a = f(-2);", "b = a + 1;", "a = 4;", "s.x = f(b);", "t = s;", "b = t.x;", "s.y = 7;",
    "mpc.extra = f(a);", "b = mpc.extra;", "mpc.bus(3, 3) = b;", "mpc.bus(2, 3) = s.y;",
    "if a > 1, b = 9; end", "for k = 1:f(2), a(k) = k; end", "b = k;", "b = sum(a);", "a = a(1);",
]  # fmt: skip


@given(st.lists(st.sampled_from(STEPS), max_size=6))
@example(["a = f(-2);", "a = 4;", "b = a + 1;", "mpc.bus(3, 3) = b;"])
def test_skipping_never_gives_other_numbers_than_evaluating(tmp_path_factory, steps):
    text = f"{SCRIPT}a = 1; b = 1; k = 1; s.x = 1; s.y = 1; t = s; mpc.extra = 1;\n"
    path = tmp_path_factory.getbasetemp() / "skipping.m"
    path.write_text(text + "\n".join(steps))
    try:
        skipped = grid_of(path)
    except jaxopf.InputError:
        assert any("f(" in step for step in steps), "only an unknown function is a cause"
        return
    path.write_text(text + "\n".join(steps).replace("f(", "abs("))
    assert np.array_equal(skipped.bus, grid_of(path).bus)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SCRIPT + FARMS + "mpc.gen(farms, 9) = 0;", "line 13: .*number"),
        (SCRIPT + FARMS + "mpc.f = farms; n = mpc.f; mpc.bus(n, 3) = 0;", "line 13"),
        (SCRIPT + "x = 1; x = f(2); if x, mpc.baseMVA = 10; end", "line 12: 'f'"),
        (SCRIPT + "s.a = 1; s.a = f(2); t = s; mpc.bus(t.a, 3) = 0;", "line 12: 'f'"),
        (SCRIPT + "k = 1; for (k = f(2)), x = 1; end, mpc.bus(k, 3) = 0;", "line 12: 'f'"),
        (SCRIPT + "if f(1), x = 1; else add_wind; end", "line 12: 'f'"),
        (SCRIPT + "if (f(1)) add_wind; x = 1; end", "line 12: 'f'"),
        (SCRIPT + "if f(1), x = 1; return; end\nmpc.bus(3, 3) = 0;", "line 12: 'f'"),
        (SCRIPT + "x = eval('mpc.baseMVA = 1');", "line 12: 'eval'"),
        (SCRIPT + "name = 'bus'; mpc.(name)(3, 3) = 0;", "line 12"),
        (SCRIPT + "mpc.gencost = f(1);", "line 12: 'f'"),
        (SCRIPT + "mpc.bus_name = {'a';\nmpc.gencost = [2 0 0 2 1 0];", "line 12"),
        (SCRIPT + "x = [1 2];\n 3 4];", "line 13"),
        (SCRIPT + "twice = scale_load(2, mpc); runpf(twice)", "line 12: 'scale_load'"),
        ("c = loadcase('case9');", "line 1: 'loadcase'"),
        (SCRIPT + "clear mpc", "has no baseMVA"),
        (SCRIPT + "add_wind", "line 12: 'add_wind'"),
        (SCRIPT + "mpc = runopf(mpc);", "line 12: 'runopf'"),
        (SCRIPT + "o = mpoption; mpc.bus(3, 3) = 0; runpf(mpc, o)", "line 12: 'mpoption'"),
        (f"function mpc = c\n{SCRIPT}runpf(mpc); mpc.bus(3, 3) = 0;", "line 13: 'runpf'"),
        (SCRIPT + "while true\nend", "line 12: this loop is over the limit"),
    ],
    ids=lambda text: text[-25:],
)
def test_a_script_whose_case_is_in_doubt_is_refused(text, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        grid_of(write("c.m", text))


BUSDATA = np.array(
    [
        [1, 1, 1.05, 0, 0, 0, 0, 0, 0, 0, 0],
        [2, 0, 1.0, 0, 400, 250, 0, 0, 0, 0, 0],
        [3, 2, 1.04, 0, 0, 0, 200, 0, 0, 0, 0],
    ]
)
SWAP = [0, 1, 2, 3, 6, 7, 4, 5, 8, 9, 10]
LINEDATA = np.array(
    [[1, 2, 0.02, 0.04, 0, 1], [1, 3, 0.01, 0.03, 0, 1], [2, 3, 0.0125, 0.025, 0, 1]]
)


def saadat(busdata=BUSDATA, linedata=LINEDATA):
    return (
        "basemva = 100; maxiter = 9;\n" + matrix("busdata", busdata) + matrix("linedata", linedata)
    )


def changed(table, place, value):
    table = table.copy()
    table[place] = value
    return table


def test_saadats_three_bus_example_gives_the_figures_of_the_book(write):
    flow = jaxopf.power_flow(write("c.m", "clear\n" + saadat() + "lfybus\nlfnewton % go\nbusout"))
    assert flow.bus.loc[2, "vm_pu"] == pytest.approx(0.97168, abs=1e-5)
    assert flow.gen["pg_mw"].tolist() == pytest.approx([218.42, 200], abs=0.01)
    assert flow.gen["qg_mvar"].tolist() == pytest.approx([140.85, 146.18], abs=0.01)
    notes = "\n".join(flow.to_dict()["notes"])
    assert "skipped from line 9 (lfybus)" in notes and "0.9 to 1.1 p.u. is assumed" in notes


SHARE = st.floats(0, 1)


@given(st.lists(SHARE, min_size=9, max_size=9), st.permutations(range(3)))
def test_saadats_tables_satisfy_his_equations(tmp_path_factory, shares, order):
    """Charging sits on the buses, outside the tap; injected Mvar is constant power."""
    buses, lines = BUSDATA.copy(), LINEDATA.copy()
    lines[:, 4], lines[:, 5] = np.multiply(shares[:3], 0.1), 0.95 + np.multiply(shares[3:6], 0.1)
    buses[1, [6, 7, 10]] = np.multiply(shares[6:], 50)
    path = tmp_path_factory.getbasetemp() / "saadat.m"
    path.write_text(saadat(buses[order], lines))
    grid = grid_of(path)
    tables = {key: getattr(grid, key) for key in ("bus", "gen", "branch")}
    tables["gen"] = tables["gen"].clip(-1e4, 1e4)
    solved = oracle.power_flow({"version": "2", "baseMVA": 100.0, **tables})
    voltage = oracle.voltages(solved)[np.argsort(order)]
    current = np.zeros(3, complex)
    for start, end, r, x, half_b, tap in lines:
        near, far = int(start) - 1, int(end) - 1
        series = (voltage[near] / tap - voltage[far]) / (r + 1j * x)
        current[near] += series / tap + 1j * half_b * voltage[near]
        current[far] += 1j * half_b * voltage[far] - series
    power = 100 * voltage * current.conj()
    np.testing.assert_allclose(power.real[1:], (buses[:, 6] - buses[:, 4])[1:], atol=1e-6)
    assert power.imag[1] == pytest.approx(buses[1, 7] - buses[1, 5] + buses[1, 10], abs=1e-6)


@pytest.mark.parametrize("calls", ["", "lfybus\nlfnewton\n"])
def test_saadats_costs_ascend_and_follow_the_bus_numbers(calls, write):
    buses = changed(BUSDATA, (2, slice(8, 10)), (-10, 160))[::-1]
    dispatch = "cost = [200 7 0.008; 180 6.3 0.009];\nmwlimits = [10 300; 20 250];\ndispatch"
    grid = grid_of(write("c.m", saadat(buses) + calls + dispatch))
    assert grid.gencost[:, col.COST :].tolist() == [[0.008, 7, 200], [0.009, 6.3, 180]]
    limits = grid.gen[:, [col.GEN_BUS, col.PMIN, col.PMAX, col.QMIN, col.QMAX]]
    assert limits.tolist() == [[1, 10, 300, -np.inf, np.inf], [3, 20, 250, -10, 160]]
    assert not grid.branch[:, col.TAP].any()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (saadat().replace("basemva", "Sb"), "100 MVA is assumed"),
        (saadat() + "cost = [1 2 3];", "cost is left out"),
        (saadat() + "cost = [1 2 3; 4 5 6];", "0 to 800 MW"),
        (saadat() + "gendata = [1 0 0.2\n3 0 0.1];", r"other matrices \(gendata\)"),
        (saadat() + "my_solver", r"skipped from line 8 \(my_solver\)"),
        (saadat() + "Lfybus, Lfgauss, busdata(2, 5) = 1;", "busdata on line 8 is not applied"),
        (saadat() + "Y = 1i;\nbusdata(:,3)=Vm';", "skipped from line 8"),
        (saadat() + "lfnewton\ncost = prices(3);", "cost on line 9 is not applied"),
        (saadat(linedata=np.c_[LINEDATA, [90] * 3]) + "lfnewton", "after the first 6"),
        (saadat(changed(BUSDATA, (1, 10), 19)), r"injected Mvar \(bus 2\) is constant power"),
        ("function [busdata, linedata, basemva] = c\n" + saadat(), r"Qmax of 0 \(bus 1, 3\)"),
    ],
    ids=lambda text: text[-25:],
)
def test_what_is_skipped_or_assumed_gets_a_note(text, note, write):
    path = write("c.m", text)
    assert re.search(note, notes_of(path))
    assert grid_of(path).bus[1, col.PD] == 400


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (saadat(BUSDATA[:, :10]), "busdata has 10 columns"),
        (saadat(linedata=np.c_[1:4, LINEDATA]), "linedata has 7 columns"),
        (saadat(linedata=np.c_[1:4, LINEDATA[:, :5]]), "line 5: .*column 3 holds bus numbers"),
        (saadat(linedata=changed(LINEDATA, (0, 5), 130)), "column 6 is not a tap ratio"),
        (saadat(changed(BUSDATA, (1, 1), 3)), "line 3: busdata row 2: the code must be"),
        (saadat(changed(BUSDATA, np.s_[:, 1], (0, 1, 1))), "so many slack buses"),
        (saadat(changed(BUSDATA, (0, 1), 0)), "no slack bus"),
        (saadat(changed(BUSDATA, (1, 2), 400)), "column 3 is not a voltage"),
        (saadat(BUSDATA[:, SWAP]), "as if swapped"),
        (saadat(changed(BUSDATA[:, SWAP], (0, 4), 218)), "as if swapped"),
        (saadat(changed(BUSDATA[:, SWAP], np.s_[:, 4], (218, 0, 200))[::-1]), "as if swapped"),
        (saadat(linedata=changed(LINEDATA, (1, 1), 7)), "line 6: branch row 2: bus 7"),
        (matrix("busdata", BUSDATA), "no matrix linedata"),
        (saadat() + "busdata = scaled(busdata);\nlfnewton", "line 8: 'scaled'"),
        (saadat() + "lfybus\nbusdata(2, 5) = 1;\nlfnewton", "line 9 goes on to change busdata"),
        (saadat() + "[busdata, k] = f(1);", "line 8: 'f'"),
        (saadat() + "for k = 1:2\nif k > 1, lfnewton, end\nbusdata(2, 5) = k;\nend", "line 9"),
    ],
    ids=lambda text: text[-25:],
)
def test_other_layouts_and_unknown_changes_are_refused(text, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        grid_of(write("c.m", text))


def test_a_plant_on_a_load_bus_is_no_sign_of_swapped_columns(write):
    plant = changed(BUSDATA, (2, 1), 0)
    assert grid_of(write("c.m", saadat(plant))).bus[:, col.PD].tolist() == [0, 400, -200]


def test_saadats_names_do_not_hide_a_matpower_case(write):
    assert_loss(write("c.m", SCRIPT.replace("mpc.bus", "busdata") + "mpc.bus = busdata;"))


def test_saadats_tables_in_a_mat_file(tmp_path, write):
    savemat(tmp_path / "c.mat", {"basemva": 100, "busdata": BUSDATA, "linedata": LINEDATA})
    assert (grid_of(tmp_path / "c.mat").bus == grid_of(write("c.m", saadat())).bus).all()


@pytest.mark.parametrize(
    "path", sorted(Path(pypower.__file__).parent.glob("case[0-9]*.py")), ids=lambda path: path.stem
)
def test_pypowers_own_cases_read_as_they_import(path):
    imported = grid_of(getattr(importlib.import_module(f"pypower.{path.stem}"), path.stem)())
    for table in ("base_mva", "bus", "gen", "branch", "gencost"):
        np.testing.assert_array_equal(getattr(grid_of(path), table), getattr(imported, table))


@pytest.mark.parametrize(
    "text",
    [
        MODULE,
        MODULE.replace("np.array(100)", "base").replace("def ", "base = 10**3 / 10\ndef "),
        MODULE.replace("]])", "]], dtype=np.float64)").replace("90, -60", "np.inf, -float('inf')"),
        MODULE + "if __name__ == '__main__':\n    print(four())",
        f"ppc = {FOUR_BUS}",
        f"def c():\n    return dict({', '.join(f'{k}={v}' for k, v in FOUR_BUS.items())})",
    ],
    ids=range(6),
)
def test_python_literals(text, write):
    assert_loss(write("c.py", text))


@pytest.mark.parametrize(
    "statement",
    [
        "open('ran', 'w')",
        "ppc['bus'][:, 2] *= 2",
        "ppc['bus'] = ppc['bus'] / 1000",
        "ppc['bus'] = [[1] * 13]",
        "ppc['bus'] = np.array([[1.5]], dtype=int)",
        "ppc['bus'] = [row for row in rows]",
        "ppc['baseMVA'] = 9**9**9",
        "ppc['baseMVA'] = 1/0",
        "ppc['baseMVA'] = " + "-" * 100 + "1",
        "ppc['bus'] = " + "[" * 100 + "]" * 100,
        "a = [1]; b = [a, a]",
        "ppc = {**ppc}",
        "if True: ppc['baseMVA'] = 10",
        "print 'Python 2'",
        "return 1, 2",
    ],
    ids=lambda text: text[:40],
)
def test_other_python_is_refused_with_its_line(statement, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jaxopf.InputError, match=r"c\.py, line 9: "):
        grid_of(write("c.py", MODULE.replace("    return", f"    {statement}\n    return")))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "text", ["#" * 5_000_000, "x = 1" + "+1" * 100_000, "x = " + "-" * 100_000 + "1"], ids=len
)
def test_python_past_a_limit_is_refused(text, write):
    with pytest.raises(jaxopf.InputError, match="over the limit"):
        grid_of(write("c.py", text))


@pytest.mark.parametrize(
    ("name", "text"),
    [("damaged.py", MODULE), ("damaged.m", saadat() + "lfnewton")],
    ids=["py", "m"],
)
@given(SHARE, st.integers(0, 9), st.sampled_from([*"[](){},;'=:.-*09\n ", "", "None", "Inf"]))
@example(0, 0, "")
def test_a_damaged_file_reads_or_gives_our_error(tmp_path_factory, name, text, where, cut, insert):
    path, at = tmp_path_factory.getbasetemp() / name, int(where * len(text))
    path.write_text(text[:at] + insert + text[at + cut :])
    try:
        assert len(grid_of(path).bus)
    except jaxopf.InputError as error:
        assert (cut or insert) and name in str(error)


@pytest.mark.parametrize(
    ("name", "content", "advice"),
    [
        ("c.RAW", "0, 100.0, 33", "psse2mpc"),
        ("c.rawx", "{}", "psse2mpc"),
        ("c.cdf", "", "cdf2mpc"),
        ("c.txt", "08/19/93 100.0\nBUS DATA FOLLOWS", "cdf2mpc"),
        ("c.p", b"\x80", "from_pickle"),
        ("c.xlsx", b"PK", "from_excel"),
        ("c.txt", "1 2 3", "Use a MATPOWER"),
    ],
)
def test_a_foreign_format_is_refused_with_its_converter(name, content, advice, write):
    with pytest.raises(jaxopf.InputError, match=advice):
        grid_of(write(name, content))


@pytest.mark.parametrize("version", ["1", '"1"', "1.0", '"1.0"'])
def test_a_version_may_be_text_or_a_decimal(version, write):
    assert len(grid_of(write("s.toml", f'version = {version}\ncase = "ieee30"')).bus) == 30


@pytest.mark.parametrize("version", ['"one"', "true", "1.5", "0", "[1]", "nan"])
def test_a_version_that_is_none_does_not_ask_for_an_upgrade(version, write):
    with pytest.raises(jaxopf.InputError, match="not a whole number from 1"):
        grid_of(write("s.toml", f'version = {version}\ncase = "ieee30"'))


def test_every_file_leaves_its_path_on_the_grid(write, tmp_path):
    savemat(tmp_path / "c.mat", {"mpc": FOUR_BUS})
    texts = {"c.m": SCRIPT, "s.m": saadat(), "c.py": MODULE, "c.json": json.dumps(FOUR_BUS)}
    for path in (tmp_path / "c.mat", *(write(name, text) for name, text in texts.items())):
        assert grid_of(path).path == path.resolve()
    assert grid_of(write("s.toml", 'case = "c.json"')).path == (tmp_path / "c.json").resolve()


@pytest.mark.parametrize("gencost", ["none", [[2, 0, 0, 2, 9, 0], [2, 0]], {"a": 1}])
def test_a_gencost_that_is_no_matrix_does_not_stop_a_flow(gencost):
    assert_loss(FOUR_BUS | {"gencost": gencost})
    assert "gencost is left out" in notes_of(FOUR_BUS | {"gencost": gencost})


def test_the_notes_of_validation_are_kept(monkeypatch):
    monkeypatch.setattr(matpower, "_unmodelled", lambda *_: ("of the reader",))
    monkeypatch.setattr(
        matpower, "validated", lambda grid, *_: replace(grid, unmodelled=("first",))
    )
    assert grid_of(FOUR_BUS).unmodelled == ("first", "of the reader")


def test_iron_losses_are_written_as_bus_shunts(write):
    iron = np.array([[0, 0, 0, 0.5], [0, 0, 0, 0.25 - 1j]])
    text = matpower.format_m(replace(grid_of(FOUR_BUS), end_shunts=iron), "c")
    shunts = grid_of(write("c.m", text)).bus[2:, [col.GS, col.BS]]
    np.testing.assert_allclose(shunts, [[0.5 / 0.98**2, 0], [0.25, 3]])


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({key: np.array(value, float) for key, value in FOUR_BUS.items()}, {"format": "4"}),
        ({"mpc": FOUR_BUS | {"baseMVA": np.uint8(100), "bus": np.float32(FOUR_BUS["bus"])}}, {}),
        ({"mpc": {k: sparse.csc_matrix(v, dtype=float) for k, v in FOUR_BUS.items()}}, {}),
    ],
    ids=["version 4", "integer and single", "sparse"],
)
def test_mat_files_of_any_number_type(variables, options, tmp_path):
    savemat(tmp_path / "c.mat", variables, **options)
    assert_loss(tmp_path / "c.mat")


def test_an_array_of_cases_does_not_pass_for_its_first(tmp_path):
    cases = np.array([tuple(FOUR_BUS.values())] * 2, [(key, object) for key in FOUR_BUS])
    savemat(tmp_path / "c.mat", {"mpc": cases})
    with pytest.raises(jaxopf.InputError, match=r"several cases \(mpc\(1\), mpc\(2\)\)"):
        grid_of(tmp_path / "c.mat")
