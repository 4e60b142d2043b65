"""The field's other benchmarks: published points replay, and `solve` matches or beats them."""

import numpy as np
import pytest

import jaxopf
from tests import oracle
from tests.compiling import unoptimized
from tests.references import PUBLISHED

extras = pytest.mark.extras


@pytest.mark.parametrize("point", PUBLISHED, ids=lambda point: f"{point['study']}-{point['value']}")
def test_a_published_point_replays_here_and_in_pypower(point, tmp_path):
    problem = jaxopf.load(point["study"], objective=point.get("objective"))
    study = problem._study
    x = np.array(point["controls"].split(), float) / study.structure.engineering_scale(study.grid)
    result = jaxopf.check(problem, x)
    assert result.objective == pytest.approx(point["value"], rel=5e-7)
    broken = {limit["name"]: limit["value"] - limit["limit"] for limit in result.violations}
    assert broken == pytest.approx(point.get("broken", {}), abs=0.005)
    result.export(tmp_path / "solved.m")
    case = oracle.read_plain_case(tmp_path / "solved.m")
    case["bus"][:, 7:9] = 1, 0
    solved = oracle.power_flow(case)
    assert solved["branch"][:, [13, 15]].sum() == pytest.approx(result.metrics["loss"], abs=1e-7)
    np.testing.assert_allclose(solved["bus"][:, 7], result.bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "reference"),
    [
        pytest.param("orpd30-steps", 4.412766, marks=unoptimized),
        pytest.param("windsolar30", 782.2775, marks=extras),
        pytest.param("feeder33-dg", 0.0714572, marks=extras),
        pytest.param("feeder33-switches", 0.1395514, marks=extras),
        pytest.param("feeder33-banks", 26742.8541, marks=[extras, unoptimized]),
    ],
)
def test_refinement_matches_or_beats_the_reference(name, reference, tmp_path):
    result = jaxopf.solve(name, generations=0)
    assert result.status == "optimal" and reference * (1 - 1e-4) < result.objective <= reference
    result.export(tmp_path / "solved.m")
    assert oracle.worst_excess_of_export(tmp_path / "solved.m") < 1e-6
