"""Check derivatives of the first and second order in controls and loads, with every feature.

    python -m bench.derivatives [--gpu-form] [SUBJECT[:CHECK,...] ...]

Each is held to central differences. XLA aborts the process where it fails, so each check is named
as it begins.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import jaxopf
from bench.common import case_path
from jaxopf.runtime.hardware import Hardware, select
from tests import derivatives

Subject = tuple[Callable[..., Any], tuple[np.ndarray, ...]]
#: More than a tile, and not a whole count of them.
_LANES = 70
_ZIP = {"loads": {"zip": [0.3, 0.3, 0.4]}}


def simulating(device: Any, case: str, **keys: Any) -> Subject:
    problem = jaxopf.load(case_path(case), device=device, **keys)
    x, *loads = derivatives.lanes(problem, _LANES)
    has_flow = np.asarray(problem.evaluate(x, *loads).converged)
    assert has_flow.mean() > 0.5
    inputs = tuple(own[has_flow] for own in (x, *loads))
    return lambda *given: derivatives.mixed(problem.simulate(*given)), inputs


def flowing(device: Any, case: str, **keys: Any) -> Subject:
    flow, rng = jaxopf.power_flow(case := case_path(case)), np.random.default_rng(0)
    own = flow.bus.pd_mw, flow.bus.qd_mvar, flow.gen.pg_mw, flow.gen.vg_pu
    inputs = tuple(a.to_numpy() * rng.uniform(0.995, 1.005, (_LANES, len(a))) for a in own)

    def function(*given: Any) -> Any:
        named = dict(zip(("pd_mw", "qd_mvar", "pg_mw", "vg_pu"), given, strict=True))
        found = jaxopf.power_flows(case, device=device, **named, **keys)
        parts = found.vm_pu, found.va_deg, found.qg_mvar, found.q_to_mvar
        return found.loss_mw + sum((part**2).mean(-1) for part in parts)

    return function, inputs


SUBJECTS: dict[str, Callable[[Any], Subject]] = {
    "ieee118": partial(simulating, case="ieee118"),
    "secured": partial(simulating, case="ieee57", secure=[3, 5]),
    "held": partial(simulating, case="ieee30", hold_q_limits=True),
    "held-secured": partial(simulating, case="ieee30", hold_q_limits=True, secure=[3]),
    "l-index": partial(simulating, case="ieee30", objective="l_index + loss", **_ZIP),
    "own-term": partial(
        simulating, case="ieee30", objective="own", terms={"own": lambda s: s.va_rad.std()}
    ),
    "facts30": partial(simulating, case="facts30"),
    "generators": partial(simulating, case="feeder33-dg", **_ZIP),
    "switches": partial(simulating, case="feeder33-switches"),
    "periods": partial(simulating, case="ieee30-day"),
    "held-periods": partial(simulating, case="ieee30-day", hold_q_limits=True),
    "flows": partial(flowing, case="case118"),
    "outages": partial(flowing, case="case30", outage=np.arange(_LANES) % 8),
    "held-flows": partial(flowing, case="case118", hold_q_limits=True),
    "large": partial(flowing, case="case1354pegase"),
}
CHECKS = {
    "reverse": derivatives.check_reverse,
    "forward": derivatives.check_forward,
    "second": derivatives.check_second,
    "second-reverse": partial(derivatives.check_second, reverse=True),
}

if __name__ == "__main__":
    choices = [word for word in sys.argv[1:] if word != "--gpu-form"]
    device = Hardware(select("cpu").devices[:1], 2**28) if "--gpu-form" in sys.argv else "cpu"
    for choice in choices or SUBJECTS:
        subject, _, names = choice.partition(":")
        function, inputs = SUBJECTS[subject](device)
        for name in names.split(",") if names else CHECKS:
            print(subject, name, flush=True)
            CHECKS[name](function, inputs)
