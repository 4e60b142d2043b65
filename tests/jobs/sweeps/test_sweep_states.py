import numpy as np
import pandas as pd
import pytest

import jaxopf
from tests import oracle
from tests.jobs.sweeps.test_sweep_resuming import DARK
from tests.references import THREE_BUS

BUSES, ROWS = (30, 10, 20), (1, 2, 3)
FLOWS = {"p_from_{}_mw": 13, "q_from_{}_mvar": 14, "p_to_{}_mw": 15, "q_to_{}_mvar": 16}


def renumbered():
    """Bus numbers that are neither rows nor in order, and a rating that parts the prices."""
    case, numbers = oracle.read_plain_case(THREE_BUS), np.array([0, *BUSES])
    for table, columns in (("bus", [0]), ("gen", [0]), ("branch", [0, 1])):
        case[table][:, columns] = numbers[case[table][:, columns].astype(int)]
    case["gen"][2, 3] = 15
    case["branch"][1, 5] = 70
    return case


def values(row, name, labels=BUSES):
    return [row[name.format(label)] for label in labels]


def test_states_agree_with_pypower(tmp_path):
    options = {"load_scale": [0.8, 1], "outages": [0, 3], "generations": 0, "states": True}
    sweep = jaxopf.sweep(renumbered(), tmp_path, **options)
    pd.testing.assert_frame_equal(sweep.states, pd.read_parquet(tmp_path / "states"))
    optimal = sweep.table[sweep.table.status == "optimal"]
    assert len(optimal) >= 3
    for index, result in optimal.iterrows():
        row, case = sweep.states.loc[index], renumbered()
        case["bus"][:, 2:4] *= result.load_scale
        case["branch"][2, 10] = result.outage != 3
        optimum = oracle.optimum(case)
        assert values(row, "pg_{}_mw") == pytest.approx(optimum["gen"][:, 1], abs=1e-3)
        assert values(row, "price_{}_per_mw") == pytest.approx(optimum["bus"][:, 13], abs=1e-4)
        assert values(row, "price_{}_per_mvar") == pytest.approx(optimum["bus"][:, 14], abs=1e-4)

        case["gen"][:, 1], case["gen"][:, 5] = (
            values(result, "pg_{}_mw"),
            values(result, "vg_{}_pu"),
        )
        flow = oracle.power_flow(case)
        for table, labels, columns in (
            ("bus", BUSES, {"pd_{}_mw": 2, "qd_{}_mvar": 3, "vm_{}_pu": 7, "va_{}_deg": 8}),
            ("gen", BUSES, {"pg_{}_mw": 1, "qg_{}_mvar": 2}),
            ("branch", ROWS, FLOWS),
        ):
            for name, column in columns.items():
                assert values(row, name, labels) == pytest.approx(flow[table][:, column], abs=1e-6)
        assert result.pg_30_mw == pytest.approx(flow["gen"][0, 1], abs=1e-6)
        assert [result.load_mw, result.load_mvar] == pytest.approx(case["bus"][:, 2:4].sum(0))


def test_what_a_row_does_not_know_is_null(cli, tmp_path):
    options = "--load-scale", "1,2,90", "--generations", 0, "--states"
    assert cli("sweep", THREE_BUS, "--out", tmp_path, *options).status == 1
    sweep = jaxopf.load_result(tmp_path)
    states = sweep.states
    assert list(states.status) == ["optimal", "infeasible", "diverged"]
    assert list(states.pd_3_mw) == [150, 300, 13500]
    assert list(states.price_3_per_mw.notna()) == [True, False, False]
    for column in (states.vm_3_pu, states.q_to_1_mvar, sweep.table.pg_1_mw):
        assert list(column.notna()) == [True, True, False]


@pytest.mark.parametrize("stored", [False, True])
def test_sweeps_with_and_without_states_do_not_mix(stored, tmp_path):
    sweep = jaxopf.sweep(THREE_BUS, tmp_path, scenarios=DARK, states=stored)
    with pytest.raises(jaxopf.InputError, match="differs in states"):
        jaxopf.sweep(THREE_BUS, tmp_path, scenarios=DARK, states=not stored)
    if not stored:
        with pytest.raises(jaxopf.InputError, match="stores no states"):
            _ = sweep.states


@pytest.mark.parametrize("place", ["results", "states"])
@pytest.mark.parametrize("fault", ["lost", "cut"])
def test_half_a_part_is_computed_again(place, fault, tmp_path):
    def sweep():
        return jaxopf.sweep(THREE_BUS, tmp_path, scenarios=DARK, states=True)

    whole, file = sweep().states, tmp_path / place / "part-0000000.parquet"
    file.unlink() if fault == "lost" else file.write_bytes(file.read_bytes()[:300])
    broken = jaxopf.load_result(tmp_path)
    if (place, fault) == ("states", "cut"):
        with pytest.raises(jaxopf.InputError, match="damaged"):
            _ = broken.states
    else:
        assert list(broken.states.scenario) == list(broken.table.scenario) == [4]
    pd.testing.assert_frame_equal(sweep().states, whole)


@pytest.mark.extras
def test_states_come_back_from_dask(tmp_path):
    pytest.importorskip("distributed")
    options = {"load_scale": "0.8:1:70", "generations": 0, "states": True}
    here = jaxopf.sweep(THREE_BUS, tmp_path / "here", **options)
    there = jaxopf.sweep(THREE_BUS, tmp_path / "there", workers=1, **options)
    pd.testing.assert_frame_equal(there.states, here.states, rtol=1e-9, atol=1e-9)
