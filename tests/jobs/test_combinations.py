"""A sample of `bench.combinations`, and the manual's table of it."""

import re
from itertools import combinations

import pytest

import jaxopf
from bench.combinations.cells import Cells
from bench.combinations.outcomes import CONFIRMED, REFUSED, outcomes
from bench.combinations.studies import ALONE, ROWS, study_of
from tests.compiling import unoptimized
from tests.references import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::jaxopf.UnmodelledWarning")
#: A row with the first also has the others.
IMPLIES = {"sun": {"generator"}, "banks": {"compensator", "steps"}}
IMPLIES |= {name: {"periods"} for name in ("storage", "battery", "scenarios", "days")}
IMPLIES |= {"unequal": {"storage", "periods"}, "plants": {"generator", "battery", "periods"}}
IMPLIES |= {"groups": {"generator", "compensator"}, "lines": {"series", "shifter"}}
OVER_TIME = {"periods", "storage", "battery", "days", "unequal"}


@unoptimized
def test_pypower_confirms_several_features_in_several_jobs(tmp_path):
    jobs = ["solve", "check", "bound", "export", "report"]
    found = outcomes("30:held+zones+renewables+loads", jobs, tmp_path)
    assert found == dict.fromkeys(jobs, CONFIRMED)


def test_each_pair_of_features_is_run_or_refused():
    rows = [set(study_of(row).features) for row in ROWS]
    rows = [row.union(*(IMPLIES.get(name, ()) for name in row)) for row in rows]
    for pair in combinations([row.split(":")[1] for row in ALONE], 2):
        cells = Cells(study_of(f"{'feeder' if 'switches' in pair else 30}:{'+'.join(pair)}"), None)
        if "secure" in pair and {*pair} & {"switches", *OVER_TIME}:
            with pytest.raises(jaxopf.InputError, match=r"secure.*(switches|periods)"):
                assert cells.problem
        else:
            assert cells.problem.names and any({*pair} <= row for row in rows), pair


def test_the_manual_says_what_bound_refuses(tmp_path):
    listed = re.findall(r"^\|.*✓.*", (ROOT / "docs" / "combinations.md").read_text(), re.M)
    listed = [line for line in listed if "uncertainty.md" not in line]  # which test_risk.py has
    assert len(listed) == len(ALONE)
    for row, line in zip(ALONE, listed, strict=True):
        if "refused" in line:
            assert outcomes(row, ["bound"], tmp_path) == {"bound": REFUSED}
        else:
            assert (
                jaxopf.bound(Cells(study_of(row), None).problem, relaxation="soc").lower_bound > 0
            )
