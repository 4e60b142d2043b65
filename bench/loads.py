"""Check loads that depend on voltage in every kind of flow and step, against PYPOWER.

    python -m bench.loads [CHECK ...]

Each check compiles programs of its own, which is too slow for the tests.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxopf
from tests import oracle
from tests.references import ROOT, WIDE

IEEE118 = ROOT / "cases" / "ieee118.m"
#: Bus 59 of ieee118 has a generator, and bus 11 none.
KEYS = {
    "loads": {"exponents": [1.51, 3.4]},
    "bus": {59: {"zip": [0.5, 0.3, 0.2]}, 11: {"zip": [0.5, 0.3, 0.2]}},
}


def _drawn(nominal: np.ndarray, vm_pu: np.ndarray) -> np.ndarray:
    factors = vm_pu[:, None] ** np.array([1.51, 3.4])
    factors[[58, 10]] = np.polyval([0.5, 0.3, 0.2], vm_pu[[58, 10], None])
    return nominal * factors


def flows(device: object = "cpu", holds: bool = False, outages: bool = False) -> None:
    own = oracle.read_plain_case(IEEE118)
    loads = own["bus"][:, 2:4] * np.random.default_rng(0).uniform(0.8, 1.2, (32, 118, 2))
    loads[-1] *= 1.1 if holds else 1.6
    outage = np.arange(20, 52) if outages else None
    found = jaxopf.power_flows(
        jaxopf.load("ieee118", device=device, **KEYS),
        pd_mw=loads[..., 0],
        qd_mvar=loads[..., 1],
        outage=outage,
        hold_q_limits=holds,
    )
    assert found.converged.all()
    for row in (0, 9, 31):
        case, vm_pu = oracle.read_plain_case(IEEE118), np.asarray(found.vm_pu[row])
        case["bus"][:, 2:4] = _drawn(loads[row], vm_pu)
        case["gen"][:, 5] = vm_pu[case["gen"][:, 0].astype(int) - 1]
        if outage is not None:
            case["branch"][outage[row] - 1, 10] = 0
        solved = oracle.power_flow(case)
        np.testing.assert_allclose(vm_pu, solved["bus"][:, 7], atol=1e-7)
        np.testing.assert_allclose(found.qg_mvar[row], solved["gen"][:, 2], atol=1e-4)
        assert not holds or oracle.held_law_error(case, own["gen"][:, 5])[0] < 1e-6


def gradients() -> None:
    problem = jaxopf.load("ieee118", objective="loss", **KEYS)
    load = oracle.read_plain_case(IEEE118)["bus"][:, 2]
    x = np.asarray(jaxopf.solve(problem, generations=0).x)
    for function, at in (
        (lambda x: problem.evaluate(x).objective, x),
        (lambda load: jaxopf.power_flows(problem, pd_mw=load).loss_mw, load),
    ):
        step = 1e-4 * at * np.random.default_rng(0).uniform(-1, 1, len(at))
        difference = (function(at + step) - function(at - step)) / 2
        np.testing.assert_allclose(jax.grad(function)(at) @ step, difference, rtol=1e-3, atol=1e-6)


def _confirm(result: jaxopf.Result) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result.export(path := Path(folder) / "solved.m")
        solved = oracle.power_flow(oracle.read_plain_case(path))
    assert result.status == "optimal" and oracle.worst_excess(solved) < 1e-6
    np.testing.assert_allclose(solved["branch"][:, [13, 15]].sum(), result.metrics["loss"], 1e-5)


def steps(secure: tuple[int, ...] = ()) -> None:
    """A limit of the user's that never binds makes the same problem take the dense step."""
    keys = KEYS | {"objective": "cost + 30*loss", "secure": secure}
    sparse, dense = (
        jaxopf.solve(jaxopf.load("ieee118", constraints=own, **keys), generations=0)
        for own in (None, {"idle": lambda state: state.vm_pu[0] - 9})
    )
    _confirm(sparse)
    np.testing.assert_allclose(sparse.objective, dense.objective, rtol=1e-8)
    prices = ["price_per_mw", "price_per_mvar"]
    np.testing.assert_allclose(sparse.bus[prices], dense.bus[prices], atol=1e-3)
    assert sparse.runs.iterations[0] <= dense.runs.iterations[0] + 5


def devices(case: str) -> None:
    _confirm(jaxopf.solve(jaxopf.load(case, loads=KEYS["loads"])))


CHECKS: dict[str, Callable[[], None]] = {
    "flows": flows,
    "outages": partial(flows, outages=True),
    "held": partial(flows, holds=True),
    "held-outages": partial(flows, holds=True, outages=True),
    "wide": partial(flows, WIDE),
    "wide-held": partial(flows, WIDE, holds=True),
    "gradients": gradients,
    "steps": steps,
    "secured": partial(steps, (20, 30)),
    "placed": partial(devices, "feeder33-dg"),
    "switches": partial(devices, "feeder33-switches"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        CHECKS[name]()
        print(name, "agrees", flush=True)
