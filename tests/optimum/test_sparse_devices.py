"""Placed devices in the sparse step, against finite differences of the optimum."""

import numpy as np
import pytest

import jaxopf
from jaxopf.engine.refinement import refining
from jaxopf.engine.settings import choose_settings
from jaxopf.model.verdict import cold_start
from jaxopf.optimum.attempts import Attempt
from jaxopf.optimum.sparse.program import is_local
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import select
from jaxopf.study import confine
from tests.compiling import unoptimized
from tests.references import AWKWARD

pytestmark = [
    pytest.mark.extras,
    unoptimized,
    pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning"),
]

#: The first series device and the first shifter share a branch with a tap.
PLACE = {
    "generator": {"count": 2, "pg_mw": [0, 9], "power_factor": 0.9, "total": 6},
    "compensator": {"count": 2, "range_mvar": [-4, 4]},
    "series": {"count": 2, "compensation": [-0.2, 0.5], "branches": [7, 3, 4]},
    "shifter": {"count": 2, "shift_deg": [-3, 3], "branches": [7, 1, 3]},
}


@pytest.fixture(scope="module")
def study():
    taps = {"branches": [7], "ratio": [0.95, 1.05]}
    return jaxopf.load(
        AWKWARD, objective="cost + 30*loss", place=PLACE, taps=taps, secure=[2]
    )._study


def optimum(study, kind=0, site=1, size=0.0, rival=None):
    """Each kind's second device is held at size 0 at its second site, but for one that is given."""
    model = study.model
    x = (model.controls.lower + model.controls.upper) / 2
    for k, placed in enumerate(model.placed):
        x[model.controls.choices[placed.choice].control] = placed.sites[
            [0, site if k == kind else 1]
        ]
        x[placed.sizes[1]] = size * (k == kind)
    region = confine.at_sites(model, x)
    for placed in model.placed:
        region.controls.lower[placed.sizes[1]] = region.controls.upper[placed.sizes[1]] = x[
            placed.sizes[1]
        ]
    attempt = Attempt(model, region, x, cold_start(model), rival=rival)
    return refining.run_once([attempt], choose_settings(study), select("cpu"))[0]


@pytest.mark.parametrize("kind", range(len(PLACE)), ids=PLACE)
def test_a_sites_price_is_the_optimums_slope_and_moving_there_compiles_nothing(study, kind):
    here, step = optimum(study), 1e-3
    assert is_local(study.model) and here.status == "optimal" and here.verdict.feasible
    assert here.iterations <= 30  # with a wrong second derivative, convergence is only linear
    traced = compiler.trace_counts.total()
    sizes = (step, 2 * step) if kind == 0 else (-step, step)  # a generator's is not negative
    low, high = (optimum(study, kind, 2, size).verdict.objective(study.model) for size in sizes)
    slope = (high - low) / np.ptp(sizes)
    if kind == 0:  # it is under the cap, which a further device is not
        slope -= here.sensitivity[study.model.placed[0].sizes[1]] - here.site_prices[0][1]
    assert here.site_prices[kind][2] == pytest.approx(slope, rel=5e-3)
    assert compiler.trace_counts.total() == traced


def test_an_attempt_gives_up_only_against_a_better_rival(study):
    worse, better = sorted(
        (optimum(study, 3, 2, size) for size in (-0.04, 0.04)),
        key=lambda found: found.verdict.rank(study.model),
        reverse=True,
    )
    low, high = (found.verdict.objective(study.model) for found in (better, worse))
    sizes = [found.verdict.x[study.model.placed[3].sizes[1]] for found in (worse, better)]
    beaten = optimum(study, 3, 2, sizes[0], rival=better.verdict)
    assert low < beaten.floor <= high and beaten.iterations < worse.iterations
    kept = optimum(study, 3, 2, sizes[1], rival=worse.verdict)
    assert kept.floor is None and kept.verdict.objective(study.model) == pytest.approx(low)
