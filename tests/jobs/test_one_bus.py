"""Economic dispatch: a case of one bus and no branch."""

import numpy as np
import pytest

import jaxopf
from jaxopf.report import html
from tests.compiling import unoptimized

CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 500 0 0 0 1 1 0 110 1 1.1 0.9];
mpc.gen = [1 250 0 300 -300 1 100 1 400 50; 1 250 0 300 -300 1 100 1 400 50];
mpc.branch = [];
mpc.gencost = [2 0 0 3 0.01 8 0; 2 0 0 3 0.02 5 0];
"""


@unoptimized
def test_the_units_share_the_load_at_equal_marginal_cost(write, tmp_path):
    path = write("dispatch.m", CASE)
    result = jaxopf.solve(path, generations=0)
    power = np.linalg.solve([[0.02, -0.04], [1, 1]], [5 - 8, 500])
    assert result.feasible and list(result.gen.pg_mw) == pytest.approx(power)
    assert result.objective == pytest.approx(power**2 @ [0.01, 0.02] + power @ [8, 5])
    result.save(tmp_path / "out")
    stored = jaxopf.load_result(tmp_path / "out")
    assert jaxopf.check(path, stored).objective == pytest.approx(result.objective)
    assert [caption.title for caption, _ in html._figures(stored)] == [
        "Voltage profile",
        "Dispatch",
        "Reactive power",
    ]
    with pytest.raises(jaxopf.InputError, match="one bus"):
        jaxopf.plot.branch_loading(stored)
    result.export(tmp_path / "solved.m")
    assert list(jaxopf.power_flow(tmp_path / "solved.m").gen.pg_mw) == pytest.approx(power)


def test_an_outage_is_refused_by_name(write):
    with pytest.raises(jaxopf.InputError, match="no branch to take out"):
        jaxopf.power_flows(write("dispatch.m", CASE), outage=[0])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", "branch table is empty, which only a case of one bus may be"),
        ("mpc.switch = [1 2 0 0 1 100 1];", "switch table is not modelled"),
        (
            "mpc.branch = [1 2 0 1 0 0 0 0 0 0 1]; mpc.switch = [2 3 0 0 1];",
            "bus 3 .* switch table",
        ),
        (
            "mpc.branch = [1 2 0 1 0 0 0 0 0 0 1]; mpc.dcline = [2 3 1 9 9];",
            "bus 3 .* dcline table",
        ),
    ],
)
def test_buses_that_nothing_joins_are_refused_with_the_cause(more, message, write):
    buses = "".join(f"mpc.bus({k}, :) = [{k} 1 9 0 0 0 1 1 0 110 1 1.1 0.9];" for k in (2, 3))
    with pytest.raises(jaxopf.InputError, match=message):
        jaxopf.power_flow(write("three.m", CASE + buses + more))
