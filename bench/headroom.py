"""Hosting capacity and loadability: the reference values, and a day beside lightsim2grid.

python -m bench.headroom [--only references,day]
"""

import tomllib
from functools import partial
from typing import Any

import numpy as np

import jaxopf
from bench import peers
from bench.common import case_path, run_jobs, seconds
from tests.references import ROOT

_FREE = [-1e9, 1e9]
_KEYS = {
    "limits": {"load_vm_pu": [0.9, 1.05]},
    "generator": {1: {"pg_mw": _FREE, "qg_mvar": _FREE}},
}
_PERIODS = tomllib.loads((ROOT / "cases" / "feeder33-day.toml").read_text())["periods"]
_SUN = tomllib.loads((ROOT / "cases" / "feeder33-sun.toml").read_text())["place"]["generator"]
_TURNS = 5


def references() -> dict[str, Any]:
    light = jaxopf.load("feeder33", loads={"scale": 0.3}, **_KEYS)
    whole_day = jaxopf.load("feeder33", periods=_PERIODS, **_KEYS)
    found = {
        "light_mw": jaxopf.headroom(light, generation=[6, 18, 25, 33]).buses.mw.tolist(),
        "sun_mw": jaxopf.headroom(
            whole_day, generation=[18, 33], follows=_SUN["follows"]
        ).buses.mw.tolist(),
        "noses": [jaxopf.headroom(case_path(n), scale=True).nose for n in ("case30", "case118")],
    }
    np.testing.assert_allclose(found["light_mw"], [5.040444, 1.150921, 3.536108, 1.891320], 0, 1e-6)
    np.testing.assert_allclose(found["sun_mw"], [1.888607, 3.024421], 0, 1e-6)
    np.testing.assert_allclose(found["noses"], [5.47884, 3.18710], 0, 5e-6)
    return found


def _peers_capacities() -> Any:
    """Return what doubles and then bisects at each bus but the slack's, on voltages alone."""
    case = peers.solved_case(jaxopf.check("feeder69", [1.0]))
    shares = (np.array(_PERIODS[key])[:, None] for key in ("load", "load_q"))
    pd_mw, qd_mvar = (share * case["bus"][:, k] for k, share in enumerate(shares, 2))
    case["bus"][case["bus"][:, 2] == 0, 2] = 1e-12  # so that every bus has a load to change
    flows, sun = peers.lightsim_loads(case), np.array(_SUN["follows"])

    def holds(row: int, mw: float) -> bool:
        net = pd_mw.copy()
        net[:, row] -= mw * sun
        magnitude = np.abs(flows(net, qd_mvar))
        return bool(((magnitude >= 0.9) & (magnitude <= 1.05)).all())

    def capacity(row: int) -> float:
        low, high = 0.0, 1.0
        while holds(row, high):
            low, high = high, 2 * high
        while high - low > 1e-7 * high:
            middle = (low + high) / 2
            low, high = (middle, high) if holds(row, middle) else (low, middle)
        return low

    return lambda: np.array([capacity(row) for row in range(1, len(case["bus"]))])


def day() -> dict[str, float]:
    """Every bus of 69 over 48 half hours, following the sun, on one core once compiled."""
    problem = jaxopf.load("feeder69", periods=_PERIODS, **_KEYS)
    ours = partial(jaxopf.headroom, problem, generation="all", follows=_SUN["follows"])
    theirs = _peers_capacities()
    difference = np.abs(ours().buses.mw.to_numpy()[1:] / theirs() - 1).max()
    assert difference < 1e-6, difference
    own, peer = np.median([(seconds(ours), seconds(theirs)) for _ in range(_TURNS)], axis=0)
    return {"jaxopf_s": own, "peer_s": peer, "ratio": peer / own, "difference": difference}


if __name__ == "__main__":
    run_jobs("headroom", __doc__, [references, day])
