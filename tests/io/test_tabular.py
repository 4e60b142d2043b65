"""A study's [grid], against PYPOWER's flow of the same network written as a MATPOWER case."""

import re
import tomllib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import jaxopf
from jaxopf.grid import columns as col
from jaxopf.io.cases.case import read_case
from jaxopf.io.cases.tabular import names
from tests import oracle
from tests.references import THREE_BUS

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")

KV = 11.0
LOADS = np.array([[1, 0, 0], [2, 310, 120.5], [3, 95, 40], [4, 220, 75], [5, 60, 35]])
LINES = np.array([[1, 2, 0.35, 0.21], [2, 3, 0.9, 0.62], [2, 4, 1.3, 0.8], [4, 5, 0.75, 0.44]])
TIE = [3, 5, 2.0, 1.5]
BUS_NAMES, LINE_NAMES = ["bus", "pd_kw", "qd_kvar"], ["from", "to", "r_ohm", "x_ohm"]
BUSES = {"data": LOADS, "columns": BUS_NAMES}
BRANCHES = {"data": LINES, "columns": LINE_NAMES}


def text(rows, separator=" ", end="\n"):
    return "".join(separator.join(f"{v:.15g}" for v in row) + end for row in rows)


def keys_with(**keys):
    return {"grid": {"base_kv": KV, "buses": BUSES, "branches": BRANCHES} | keys}


def grid_of(**keys):
    return read_case(keys_with(**keys), {})[1]


def notes_of(**keys):
    return " ".join(grid_of(**keys).unmodelled)


def feeder_case(lines=LINES):
    bus = [
        [n, 3 if n == 1 else 1, p / 1e3, q / 1e3, 0, 0, 1, 1, 0, KV, 1, 2, 0] for n, p, q in LOADS
    ]
    branch = [[f, t, r / KV**2, x / KV**2, *[0] * 6, 1, -360, 360] for f, t, r, x in lines]
    gen = [[1, 0, 0, 99, -99, 1, 1, 1, 99, *[0] * 12]]
    tables = {"bus": bus, "gen": gen, "branch": branch}
    return {"version": "2", "baseMVA": 1.0} | {k: np.array(v, float) for k, v in tables.items()}


def assert_flows_as(study, case):
    bus, solved = jaxopf.power_flow(study).bus, oracle.power_flow(case)["bus"]
    np.testing.assert_allclose(bus["vm_pu"], solved[:, col.VM], atol=1e-8)
    np.testing.assert_allclose(bus["va_deg"], solved[:, col.VA], atol=1e-6)


def assert_same(**keys):
    grid, plain = grid_of(**keys), grid_of()
    for table in ("bus", "gen", "branch"):
        np.testing.assert_allclose(getattr(grid, table), getattr(plain, table), rtol=1e-12)


def test_a_feeder_in_ohms_and_kilowatts():
    assert_flows_as(keys_with(), feeder_case())


@pytest.mark.parametrize("seed", range(6))
def test_units_bases_and_the_order_of_columns_change_nothing(seed):
    rng = np.random.default_rng(seed)
    base = rng.choice([0.1, 1, 100])
    powers = [("kw", "kvar", 1), ("mw", "mvar", 1e-3), ("w", "var", 1e3), ("pu", "pu", 1e-3 / base)]
    p, q, size = powers[seed % 4]
    z, ohm = [("ohm", 1), ("pu", base / KV**2), ("ohm_per_km", 1 / 0.4)][seed % 3]
    buses = pd.DataFrame(LOADS * [1, size, size], columns=["bus", f"pd_{p}", f"qd_{q}"])
    lines = pd.DataFrame(LINES * [1, 1, ohm, ohm], columns=["from", "to", f"r_{z}", f"x_{z}"])
    lines["length_m"] = 400
    buses, lines = (table[rng.permutation(table.columns)] for table in (buses, lines))
    assert_flows_as(keys_with(base_mva=base, buses=buses, branches=lines), feeder_case())


@pytest.mark.parametrize("role", ["buses", "branches", "generators"])
def test_every_name_that_messages_offer_is_read(role):
    for quantity in names.quantities(role):
        for name in names.spellings(quantity):
            assert str(names.column_of(name, role)) == name


BARE = {
    "lines.m": "% my feeder\n\n" + text(LINES, end="  % checked\n"),
    "uneven.m": text(LINES, "\t").replace("\t", "\t \t", 1),
    "ends.m": "[" + text(LINES, "\t", ";\n") + "];",
    "lines.dat": "# from to r x\n" + text(LINES, "   "),
    "commas.txt": text(LINES).replace(".", ","),
    "pandas.csv": "0,1,2,3\n" + text(LINES, ",", " % checked\n"),
    "titled.txt": "Lines of the IEEE 5 bus feeder at 11 kV\n" + text(LINES),
    "titled.csv": "Lines, as built, by A, B, and C\n" + text(LINES, ","),
    "lines.csv": text(LINES, ", "),
    "script.m": f"clc; clear\nn = input('?');\nL = [\n{text(LINES)}];\nZ = L(:,3) + 1i*L(:,4);",
    "plain.m": f"function d = plain(unused)\nd = [{text(LINES, end=';')}];\nend",
    "struct.m": f"function s = f\ns.v = 11;\ns.z = [{text(LINES)}];\ns.loads = [{text(LOADS)}];",
}
HEADED = {
    "own.csv": "from,to,r_ohm,x_ohm\n" + text(LINES, ","),
    "numpy.txt": "# from to r_ohm x_ohm\n" + text(LINES),
    "paper.txt": "Table 2\nSending end   Receiving end   R (Ω)   X (Ω)\n" + text(LINES),
    "tight.txt": "From To R (ohm) X (ohm)\n" + text(LINES),
    "tabs.tsv": "FromBus\tToBus\tResistance [ohms]\tReactance in ohms\n" + text(LINES, "\t"),
    "rows.csv": "Lines;;;\nFrom;To;R;X\nbus;bus;ohm;ohm\n" + text(LINES, ";").replace(".", ","),
    "hints.csv": "From,To,Circuit,R (ohm),X (ohm)\n,,1,,per phase\n"
    + text(np.insert(LINES, 2, 1, 1), ","),
    "comment.m": "%\tfrom\tto\t\tr_ohm\tx_ohm\n" + text(LINES, "\t\t"),
    "ends.csv": "bus0,bus1,r_ohm,x_ohm\n" + text(LINES, ","),
    "count.csv": "Branch No.,fbus,tbus,Rohm,Xohm\n" + text(np.c_[1:5, LINES], ",") + "Source: us",
}


@pytest.mark.parametrize("name", [*BARE, *HEADED])
def test_files_as_people_keep_them(name, write):
    columns = {"columns": LINE_NAMES} if name in BARE else {}
    assert_same(branches={"file": write(name, (BARE | HEADED)[name]), **columns})


def test_a_workbook_has_both_tables_and_a_merged_heading(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Our feeder"])
    sheets = {
        "Loads": [["Node", "Load", None], [None, "kW", "kVAr"], *LOADS.tolist(), ["Total", 685, 1]],
        "Lines": [["From", "To", "R (ohm)", "X (ohm)"], *LINES.tolist()],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "feeder.xlsx")
    assert_same(buses=path, branches=path)
    assert "row 8: skipped, as it is no row of data (Total 685 1)" in notes_of(
        buses={"file": path, "sheet": "Loads"}
    )
    with pytest.raises(jaxopf.InputError, match=r"has no table 'Lode'.*Loads"):
        grid_of(buses={"file": path, "sheet": "Lode"})


def test_a_name_is_neither_a_comment_nor_a_total(write):
    labels = ["Source", "Mill #2", "Total", "a // b", "5% farm"]
    rows = (f"{n:g},{label},{p:g},{q:g}\n" for label, (n, p, q) in zip(labels, LOADS, strict=True))
    path = write("loads.csv", "Bus,Name,kW,kvar\n" + "".join(rows))
    assert_same(buses=path)
    assert grid_of(buses=path).bus_names == tuple(labels)


def test_a_saved_workspace(tmp_path):
    savemat(path := tmp_path / "feeder.mat", {"L": LINES, "spare": LINES[::-1]})
    assert_same(branches={"file": path, "variable": "L", "columns": LINE_NAMES})


def test_of_several_matrices_only_one_may_fit(write):
    def beside(rows):
        script = f"L = [{text(LINES)}];\nspare = [{text(rows)}];"
        return {"file": write("data.m", script), "columns": LINE_NAMES}

    assert "other tables (spare)" in notes_of(branches=beside(LOADS))
    with pytest.raises(jaxopf.InputError, match=r"'L', 'spare'\. Name one"):
        grid_of(branches=beside(LINES[::-1]))


def test_loads_may_stand_beside_the_branches_or_leave_buses_out():
    joint = {"data": np.c_[LINES, LOADS[1:, 1:]], "columns": [*LINE_NAMES, "pd_kw", "qd_kvar"]}
    assert_same(buses=None, branches=joint)
    assert_same(buses=BUSES | {"data": LOADS[:0:-1]})
    assert_same(buses={"data": LOADS[:, 1:], "columns": BUS_NAMES[1:]})
    assert "bus 1, 3 is not listed" in notes_of(buses=BUSES | {"data": LOADS[[1, 3, 4]]})
    with pytest.raises(jaxopf.InputError, match=r"both grid.buses and grid.branches have loads"):
        grid_of(branches=joint)


def test_a_power_factor_gives_the_missing_part():
    for size, expected in (("pd_kw", [0.31, 0.2325]), ("sd_kva", [0.248, 0.186])):
        grid = grid_of(buses={"data": LOADS[:, :2], "columns": ["bus", size]}, power_factor=0.8)
        np.testing.assert_allclose(grid.bus[1, [col.PD, col.QD]], expected)


def test_tie_lines_are_open_however_they_are_marked():
    meshed = BRANCHES | {"data": np.vstack([LINES, TIE])}
    states = [[*row, "closed"] for row in LINES.tolist()] + [[*TIE, "open"]]
    for keys in (
        {"ties": BRANCHES | {"data": [TIE]}},
        {"branches": meshed, "open": [5]},
        {"branches": {"data": states, "columns": [*LINE_NAMES, "status"]}},
        {
            "branches": {
                "data": np.c_[meshed["data"], np.eye(5)[4]],
                "columns": [*LINE_NAMES, "tie"],
            }
        },
    ):
        assert grid_of(**keys).branch_on.tolist() == [True] * 4 + [False]
        assert "loop" not in notes_of(**keys)
    assert "grid.open = [5]" in notes_of(branches=meshed)
    assert_flows_as(keys_with(branches=meshed, open=[]), feeder_case(meshed["data"]))


def test_a_rating_in_amperes_limits_the_current():
    rated = {"data": np.c_[LINES, [200, 0, 100, 100]], "columns": [*LINE_NAMES, "Imax (A)"]}
    mva = 3**0.5 * KV * np.array([0.2, np.inf, 0.1, 0.1])
    np.testing.assert_allclose(grid_of(branches=rated).current_limits, [mva, mva])


FUNCTION = """function t = nodes(count)
%  | Bus | Type | V (pu) | Angle (deg) | PG (MW) | QG (MVAr) | PL (MW) | QL (MVAr) |
small = [1 1 1 0 0 0 0 0; 2 3 1 0 0 0 5 1];
large = [1 1 1.05 0  0 0  0  0
         2 2 1.02 0 35 0 15  5
         3 3 1    0  4 2 80 25];
switch count
    case 2, t = small;
    case 3, t = large;
    otherwise, error('No such system');
end
"""
NODE_NAMES = ["bus", "type", "vm_pu", "va_deg", "pg_mw", "qg_mvar", "pd_mw", "qd_mvar"]
MESH = [[1, 2, 0.02, 0.07, 0.03, 1], [1, 3, 0, 0.2, 0, 0.97], [2, 3, 0.03, 0.1, 0.01, 1]]
MESH_KEYS = {
    "base_mva": 100,
    "branches": {"data": MESH, "columns": ["from", "to", "r_pu", "x_pu", "half_b_pu", "tap"]},
}


def mesh_case():
    bus = [[1, 3, 0, 0], [2, 2, 15, 5], [3, 1, 76, 23]]
    gen = [[1, 0, 0, 999, -999, 1.05], [2, 35, 0, 999, -999, 1.02]]
    branch = [[f, t, r, x, 2 * b, 0, 0, 0, tap, 0, 1, -360, 360] for f, t, r, x, b, tap in MESH]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[*row, 0, 0, 1, 1, 0, 1, 1, 2, 0] for row in bus], float),
        "gen": np.array([[*row, 100, 1, 999, *[0] * 12] for row in gen], float),
        "branch": np.array(branch, float),
    }


def test_a_function_with_a_switch_and_its_own_codes(write):
    buses = {"file": write("nodes.m", FUNCTION), "columns": NODE_NAMES}
    keys = MESH_KEYS | {"bus_types": {"slack": 1, "pv": 2, "pq": [0, 3]}}
    assert_flows_as({"grid": keys | {"buses": buses | {"argument": 3}}}, mesh_case())
    for change, message in (
        ({"buses": buses}, "each of 2, 3. Give one as grid.buses.argument"),
        ({"buses": buses | {"argument": 30}}, "has only 2, 3"),
        ({"buses": buses | {"argument": 3}, "bus_types": None}, "line 4.* no stated meaning"),
    ):
        with pytest.raises(jaxopf.InputError, match=message):
            read_case({"grid": keys | change}, {})


def test_a_table_of_generators_has_limits_and_costs():
    units = [
        ["Bus", "Pg (MW)", "Vg (pu)", "Pmax (MW)", "Qmin (MVAr)", "Qmax (MVAr)", "c2", "c1"],
        [1, 0, 1.05, 200, -50, 90, 0.01, 20],
        [2, 35, 1.02, 60, -20, 40, 0.02, 15],
    ]
    buses = [["bus", "pd_mw", "qd_mvar"], [2, 15, 5], [3, 76, 23]]
    study = {"grid": MESH_KEYS | {"buses": buses, "generators": units}}
    assert_flows_as(study, mesh_case())
    _, grid, spec = read_case(study, {})
    assert grid.gen[1, [col.PMIN, col.PMAX, col.QMIN, col.QMAX]].tolist() == [0, 60, -20, 40]
    assert grid.gencost[1, col.COST :].tolist() == [0.02, 15, 0] and spec.objective is None


def test_what_a_script_does_to_its_table_is_said(write):
    script = f"B = [{text(LOADS)}];\nB(:, 2:3) = B(:, 2:3) / 1000;\nsolve_it\nB(2, 2) = 0;"
    buses = {"file": write("loads.m", script), "columns": ["bus", "pd_mw", "qd_mvar"]}
    assert_same(buses=buses)
    assert re.search("rows such as 2 0.31 0.1205.* line 9 is not applied", notes_of(buses=buses))


def test_the_slack_is_found_or_asked_for():
    from_nine = np.where(LINES == 1, 9, LINES)
    grid = grid_of(buses=BUSES | {"data": LOADS[1:]}, branches=BRANCHES | {"data": from_nine})
    assert grid.gen[:, col.GEN_BUS].tolist() == [9]
    reversed_ends = BRANCHES | {"data": LINES[:, [1, 0, 2, 3]]}
    with pytest.raises(jaxopf.InputError, match=r"grid.slack"):
        grid_of(branches=reversed_ends)
    grid = grid_of(branches=reversed_ends, slack=1, slack_vm_pu=1.03)
    assert [grid.gen[0, col.VG], *grid.bus[0, [col.VMIN, col.VMAX]]] == [1.03] * 3


def test_charging_per_length():
    heads = [*LINE_NAMES, "B (µS/km)", "Length (m)"]
    case = feeder_case()
    case["branch"][:, col.BR_B] = 110e-6 * 2.5 * KV**2
    cables = [heads, *np.c_[LINES, [[110, 2500]] * 4].tolist()]
    assert_flows_as(keys_with(branches=cables), case)


@pytest.mark.parametrize("called", [[f"bus00{k}" for k in range(1, 6)], [*"SABC", "Old farm"]])
def test_buses_may_go_by_names(called):
    lines = [LINE_NAMES, *([called[int(f) - 1], called[int(t) - 1], r, x] for f, t, r, x in LINES)]
    loads = [
        BUS_NAMES,
        *([name.upper(), *row[1:]] for name, row in zip(called, LOADS, strict=True)),
    ]
    assert_flows_as(keys_with(branches=lines, buses=loads), feeder_case())
    assert grid_of(branches=lines, buses=loads).bus_names == tuple(called)
    with pytest.raises(jaxopf.InputError, match="row 7: 'bus' is none of the buses"):
        grid_of(branches=lines, buses=[*loads, ["Mill", 1, 1]])


def test_two_substations_are_asked_for_and_the_tie_between_them_is_offered():
    rows = [[1, 3, 1500], [3, 4, 1200], [2, 5, 2000], [5, 6, 900], [4, 6, 0]]
    lines = [[*LINE_NAMES, "pd_kw", "qd_kvar"], *([f, t, 0.5, 0.6, p, 0] for f, t, p in rows)]
    with pytest.raises(jaxopf.InputError, match=r"bus 1, 2, so each could .* grid.slack"):
        grid_of(buses=None, branches=lines)
    assert "grid.open = [5]" in notes_of(buses=None, branches=lines, slack=[1, 2])


@pytest.mark.parametrize(
    ("limits", "keys", "wanted"),
    [
        ({"vmin_pu": 0.95}, {"slack_vm_pu": 1.02}, [1.02, 1.02]),
        ({"vmin_pu": 0.95}, {}, [1, 1]),
        ({"vmin_pu": 0.95, "vmax_pu": 1.05}, {"slack_vm_pu": 1}, [1, 1]),
        ({"vmin_pu": 0.95, "vmax_pu": 1.05}, {}, [0.95, 1.05]),
    ],
)
def test_the_source_keeps_its_voltage_unless_only_its_row_gives_a_range(limits, keys, wanted):
    grid = grid_of(buses=pd.DataFrame(LOADS, columns=BUS_NAMES).assign(**limits), **keys)
    assert grid.bus[0, [col.VMIN, col.VMAX]].tolist() == wanted
    assert ("may set the slack" in " ".join(grid.unmodelled)) == (wanted[0] < wanted[1])


def test_a_slack_that_is_put_before_the_generators_is_named():
    units = [["bus", "pmin_kw", "pmax_kw"], [3, 0, 300]]
    assert "[generator.2] is the table's first" in notes_of(generators=units)
    assert "[generator." not in notes_of(generators=[*units, [1, 0, 900]])


def test_files_of_other_programs_are_named(write):
    with pytest.raises(jaxopf.InputError, match=r'(?s)\[grid\].*"from", "to", "x_\?"'):
        read_case(write("lines.csv", "name,bus0,bus1,x,r\nL1,1,2,0.3,0.4\nL2,2,3,0.6,0.9"), {})
    with pytest.raises(jaxopf.InputError, match="PowerModels' JSON"):
        read_case(write("net.json", '{"per_unit": true, "bus": {"1": {"bus_i": 1}}}'), {})


@pytest.mark.parametrize(
    ("role", "content", "message"),
    [
        ("branches", "From,To,R,X\n1,2,1,1", r"'R' has no unit.*\"r_\?\", \"x_\?\"\]"),
        ("branches", "from,to,r_pu,x_pu\n" + text(LINES, ","), "give grid.base_mva"),
        ("branches", "from,to,r_ohm\n1,2,1", "needs a column for x"),
        ("branches", "from,to,r_ohm,x_ohm,r_pu\n1,2,1,1,1", "several columns hold r"),
        ("branches", "from,to,r_ohm,x_ohm\n1,2,1,1\n2,3,,1", "line 3: r_ohm is empty"),
        ("branches", "from,to,r_ohm,x_ohm\n1,2.5,1,1", "line 2: 'to' is not a bus number"),
        ("branches", "from,to,r_ohm,x_ohm\n" + text(LINES[:3], ","), "bus 5 forms an island"),
        (
            "branches",
            "from,to,r_ohm,x_ohm\n" + text(LINES * [1, 1, 0, 0], ","),
            "csv, line 2.*both",
        ),
        ("branches", "1 2 1 1\n2 3 1\n3 4 1 1", "line 2 has 3 values"),
        ("branches", "from,to,r_ohm,x_ohm,B (mS/km)\n1,2,1,1,1", "is not known"),
        ("branches", "from,to,r_ohm,x_ohm,C (nF/km)\n1,2,1,1,1", "is not known"),
        ("buses", f"bus P[kW] Q[kvar]\n{text(LOADS)}\nfrom to R X\n{text(LINES)}", "two tables"),
        ("buses", f"bus,kW,kvar\n{text(LOADS, ',')}from,to,R,X\n{text(LINES, ',')}", "two tables"),
        ("buses", text(LOADS, ","), "no header.*grid.buses.columns"),
        ("buses", "Bus,P,Q\n2,1,1", "'P' has no unit"),
        ("buses", "Bus,P (kW)\n2,1", "They need pd and qd"),
        ("buses", "Bus,P (kW),Q (kvar),PV (kW)\n2,1,1,1", r"'PV \(kW\)' is not known"),
        ("buses", "Bus,kW,kvar\n2,1,1\n2,1,1", "line 3: bus 2 is listed more than once"),
        ("buses", "Bus,kW,kvar\n2,950,1\n3,1.244,1", "decimals or thousands"),
        ("buses", "Bus,kW,kvar\n2,9,1\nBus,MW,Mvar\n3,1,1", "a second table"),
        ("buses", "Bus,kW,kvar\n2,9,1\nthree,1,1", "line 3: bus is 'three'"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(role, content, message, write):
    with pytest.raises(jaxopf.InputError, match=message):
        grid_of(**{role: write("table.csv", content)})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"base_kv": None}, "r_ohm needs grid.base_kv"),
        ({"base_kv": 11000}, "grid.base_kv"),
        ({"base_kw": 1}, "unknown key 'grid.base_kw'"),
        ({"buses": BUSES | {"columns": ["bus", "pd", "qd"]}}, "'pd' has no unit"),
        ({"buses": BUSES | {"columns": ["bus", "pd_kw"]}}, "has 2 names, but .* has 3 columns"),
        ({"buses": "absent.csv"}, "grid.buses: there is no file"),
        ({"open": [9]}, "there are 4 branches"),
        ({"ties": [5]}, "go in grid.open"),
        ({"slack": 7}, "no bus 7"),
        ({"power_factor": 0.9}, "given by pd and qd and power_factor"),
        ({"bus_types": {"slack": 1}}, "needs a column 'type'"),
    ],
)
def test_keys_that_do_not_fit_are_refused(keys, message):
    with pytest.raises(jaxopf.InputError, match=message):
        grid_of(**keys)


def test_damage_to_a_file_is_read_or_refused_but_never_crashes(write):
    rng = np.random.default_rng(0)
    pieces = [*" \t\n,;%#[]=-.e'\"", "NaN", "1e999", "switch", "end", "Total", ""]
    read = 0
    for name, content in [*(BARE | HEADED).items(), ("nodes.m", FUNCTION)] * 8:
        at = rng.integers(len(content))
        path = write(name, content[:at] + rng.choice(pieces) + content[at + rng.integers(9) :])
        for case in (path, keys_with(branches={"file": path, "columns": LINE_NAMES})):
            try:
                branch = read_case(case, {})[1].branch
            except jaxopf.InputError as error:
                assert name in str(error) or "grid." in str(error)
            else:
                assert np.isfinite(branch).all()
                read += 1
    assert read >= 10, "much of this damage is harmless, as in a comment"


def drafted(cli, path):
    finished = cli("flow", path)
    assert finished.status == 2 and not finished.out
    return finished.err.split("\n", 1)[1]


@pytest.mark.parametrize("given", ["loaddata5.m", "linedata5.m"])
def test_a_bare_table_gets_its_study_with_the_units_left_blank(given, cli, write, tmp_path):
    write("loaddata5.m", text(LOADS))
    write("linedata5.m", text(np.c_[1:5, LINES]))
    study = drafted(cli, tmp_path / given)
    assert tomllib.loads(study)["grid"]["branches"]["columns"] == ["", "from", "to", "r_?", "x_?"]
    assert "fill in each ? of grid.base_kv" in cli("flow", write("study.toml", study)).err
    fills = {'kv = "?': KV, 'mva = "?': 1, "pd_?": "kw", "qd_?": "kvar", "r_?": "ohm", "x_?": "ohm"}
    for blank, value in fills.items():
        study = study.replace(blank, f"{blank[:-1]}{value}")
    assert_flows_as(write("study.toml", study), feeder_case())


def test_a_draft_takes_what_comments_and_headers_state(cli, write):
    keys = tomllib.loads(drafted(cli, write("nodes.m", FUNCTION.replace("small;", "large;"))))
    assert keys["grid"]["buses"]["argument"] == "?" and "bus_types" in keys["grid"]
    script = (
        f"% bus, kW, kvar\nm = [{text(LOADS)}];\n% from, to, r and x in ohms\nl = [{text(LINES)}];"
    )
    study = drafted(cli, write("both.m", script)).replace('"?"', str(KV))
    assert_flows_as(write("both.toml", study), feeder_case())
    joint = "From,To,R (ohm),X (ohm),P (kW),Q (kVAr)\n" + text(np.c_[LINES, LOADS[1:, 1:]], ",")
    study = drafted(cli, write("one.csv", joint)).replace('"?"', str(KV))
    assert_flows_as(write("one.toml", study), feeder_case())


def test_a_study_builds_on_one_with_tables_but_a_case_has_its_own_grid(write):
    write("loads.csv", "bus,pd_kw,qd_kvar\n" + text(LOADS, ","))
    write("own.csv", HEADED["own.csv"])
    write("base.toml", '[grid]\nbase_kv = 33\nbuses = "loads.csv"\nbranches = "own.csv"')
    study = write("top.toml", f'case = "base.toml"\ngrid.base_kv = {KV}')
    assert_flows_as(study, feeder_case())
    assert read_case(study, {"grid": {"base_kv": 20}})[1].bus[0, col.BASE_KV] == 20
    assert read_case(None, keys_with())[2].objective == "loss"
    with pytest.raises(jaxopf.InputError, match="takes the place of a case"):
        read_case(write("both.toml", 'case = "feeder33"\ngrid.base_kv = 11'), {})


@pytest.mark.extras
def test_a_sweep_notices_a_changed_table_and_opens_without_it(write, tmp_path):
    case = oracle.read_plain_case(THREE_BUS)
    heading = "bus type pd_mw qd_mvar vmax_pu vmin_pu\n"
    buses = write("buses.txt", heading + text(case["bus"][:, [0, 1, 2, 3, 11, 12]]))
    units = np.c_[case["gen"][:, [0, 1, 3, 4, 5, 8, 9]], case["gencost"][:, 4:]]
    of_units = "bus pg_mw qmax_mvar qmin_mvar vm_pu pmax_mw pmin_mw cost_2 cost_1 cost_0"
    of_lines = "from to r_pu x_pu b_pu rate_mva"
    grid = {
        "base_mva": 100,
        "bus_types": {"slack": 3, "pv": 2},
        "buses": buses,
        "branches": {"data": case["branch"][:, :6], "columns": of_lines.split()},
        "generators": {"data": units, "columns": of_units.split()},
    }
    options = {"out": tmp_path / "out", "load_scale": [1.0, 0.9], "generations": 0}
    jaxopf.sweep({"grid": grid}, **options)
    buses.write_text(buses.read_text().replace("150", "151"))
    with pytest.raises(jaxopf.InputError, match="differs in grid"):
        jaxopf.sweep({"grid": grid}, **options)
    buses.unlink()
    best = jaxopf.load_result(tmp_path / "out").table["objective"][0]
    assert best == pytest.approx(oracle.optimum(case)["f"], rel=1e-6)
