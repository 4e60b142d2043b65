"""Each job on one study. A job fails an assertion unless PYPOWER confirms what it answers."""

import re
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxopf
from bench.combinations.studies import Keys, Study, merged
from tests import oracle, stressed
from tests.replay import Replay, replay

#: The keys of `controls`, from the names in a table.
_NAMES = {
    "tap": r"tap_\d+",
    "shunt_mvar": r"shunt_\d+_mvar",
    "dg_bus": r"dg_site_\d+",
    "dg_mw": r"dg_p_\d+_mw",
    "dg_mvar": r"dg_q_\d+_mvar",
    "dg_output_mw": r"dg_output_\d+_mw",
    "svc_bus": r"svc_site_\d+",
    "svc_mvar": r"svc_q_\d+_mvar",
    "series_branch": r"series_site_\d+",
    "series_compensation": r"series_\d+",
    "shifter_branch": r"shifter_site_\d+",
    "shifter_deg": r"shifter_\d+_deg",
    "open_branch": r"open_\d+",
    "storage_mw": r"storage_\d+_mw",
    "storage_bus": r"storage_site_\d+",
    "storage_size_mw": r"storage_size_\d+_mw",
    "placed_storage_mw": r"placed_storage_\d+_mw",
    "placed_storage_mvar": r"placed_storage_q_\d+_mvar",
}
_SEARCH = {"population": 30, "generations": 40}


def _around_the_middle(task: Any) -> None:
    while True:
        task(task.lower + (task.upper - task.lower) * task.rng.beta(4, 4, (30, len(task.lower))))


class Cells:
    def __init__(self, study: Study, folder: Path) -> None:
        self.study, self.folder, self.terms = study, folder, list(study.weights)[:2]

    @cached_property
    def problem(self) -> jaxopf.Problem:
        objective = " + ".join(f"{weight}*{name}" for name, weight in self.study.weights.items())
        keys = self.study.keys | {"objective": objective, "search": _SEARCH}
        return jaxopf.load(self.study.grid.path, **keys)

    @cached_property
    def result(self) -> jaxopf.Result:
        return jaxopf.solve(self.problem)

    def solve(self) -> None:
        self.result.save(self.folder / "solve")
        document = self.result.to_dict()
        assert self.result.feasible, document["reason"]
        for point in (document, document["search"]):
            self._confirm(point["named_controls"], point["feasible"], point["objective"])

    def check(self) -> None:
        again = jaxopf.check(
            self.problem, self.folder / "solve" / "controls.csv", claimed=self.result.objective
        )
        assert again.feasible and np.isclose(again.objective, self.result.objective, 1e-7)
        for x in self._disturbed()[:2]:
            point = jaxopf.check(self.problem, x).to_dict()
            self._confirm(point["named_controls"], point["feasible"], point["objective"])

    def evaluate(self) -> None:
        candidates = self._disturbed()
        scores = self.problem.evaluate(candidates)
        for k, x in enumerate(candidates[:3]):
            named = jaxopf.check(self.problem, x).to_dict()["named_controls"]
            self._confirm(named, scores.feasible[k], scores.objective[k])

    def bound(self) -> None:
        least = jaxopf.bound(self.problem).lower_bound
        assert -np.inf < least <= self._objective(self._replayed_result)

    def compare(self) -> None:
        rivals = ["rao3", _around_the_middle]
        found = jaxopf.compare(
            self.problem, rivals, evaluations=1230, runs=2, out=self.folder / "compare"
        )
        assert len(found.runs) == 4
        for run in found.runs.itertuples():
            self._confirm(run.controls, run.feasible, run.objective)

    def sweep(self, workers: int | None = None) -> None:
        grid, keys = self.study.grid, self.study.keys
        table = pd.DataFrame({"load_scale": [0.9, 1.0]})
        derated = grid.units[-1] - 1 if grid.units and "periods" not in keys else None
        if derated is not None:
            table[f"available_{grid.case()['gen'][derated, 0]:.0f}"] = [0, 0.5]
        outages = [0, *grid.outages[:1]] if grid.units or "switches" in keys else [0]
        out = self.folder / ("workers" if workers else "sweep")
        found = jaxopf.sweep(self.problem, out, scenarios=table, outages=outages, workers=workers)
        assert len(found.table) == 2 * len(outages) and found.table.feasible.any()
        for row in found.table.to_dict("records"):
            case, lost = grid.case(), [row["outage"]] if row["outage"] else []
            if derated is not None:
                unit, share = case["gen"][derated], 0 if row["load_scale"] < 1 else 0.5
                unit[7:10] = share > 0, share * unit[8], min(share * unit[8], unit[9])
            changed = merged(keys, {"loads": {"scale": row["load_scale"]}, "outages": lost})
            self._confirm(row, row["feasible"], row["objective"], case=case, keys=changed)

    def workers(self) -> None:
        self.sweep(workers=1)

    def pareto(self) -> None:
        front = jaxopf.pareto(self.problem, self.terms, points=3)
        front.save(self.folder / "pareto")
        assert len(front.table)
        for row in front.table.to_dict("records"):
            self._confirm(row, True, terms={name: row[name] for name in self.terms})

    def fronts(self) -> None:
        found = jaxopf.compare(
            self.problem,
            ["rao3", "nsga2"],
            terms=self.terms,
            points=3,
            evaluations=1230,
            runs=1,
            out=self.folder / "fronts",
        )
        assert len(found.runs) == 2
        for run in found.runs.itertuples():
            self._confirm(run.controls, run.feasible, terms=run.terms)

    def headroom(self) -> None:
        """From the optimum, where limits bind, and from the case's own setpoints."""
        grid, keys = self.study.grid, self.study.keys
        shares = [0.2, 1, 0.6] if "periods" in keys else None
        for controls in (self.result.controls, None):
            for asked in (
                {"generation": grid.buses[1:3], "power_factor": -0.95, "follows": shares},
                {"load": grid.buses[-1:]},
                {"scale": True},
            ):
                found = jaxopf.headroom(self.problem, controls, **asked)
                stressed.confirm(found, grid.case(), keys, controls, shares=asked.get("follows"))
        found.save(self.folder / "headroom")

    def export(self) -> None:
        (folder := self.folder / "export").mkdir()
        jaxopf.load_result(self.folder / "solve").export(folder / "solved.m")
        for path, flow in zip(sorted(folder.iterdir()), self._replayed_result.flows, strict=True):
            solved = oracle.power_flow(oracle.read_plain_case(path))
            np.testing.assert_allclose(oracle.voltages(solved), oracle.voltages(flow), atol=1e-7)
            assert oracle.worst_excess(solved) < 1e-6

    def report(self) -> None:
        objective = self._objective(self._replayed_result)
        for job in ("solve", "compare", "sweep", "pareto", "fronts", "headroom"):
            if (self.folder / job).exists():
                page = jaxopf.write_report(self.folder / job).read_text()
                text = re.sub(r"<(style|svg).*?</\1>|<[^>]*>", " ", page, flags=re.S)
                assert not re.search(r"\b(nan|NaN|inf|None)\b", text), f"{job} shows a non-number"
                figures = np.array(re.findall(r"\d+\.\d+", text.replace(",", "")), float)
                assert job != "solve" or np.isclose(figures, objective, 1e-5, 0).any()

    @cached_property
    def _replayed_result(self) -> Replay:
        return replay(self.study.grid.case(), self.study.keys, self.result.controls)

    def _disturbed(self) -> np.ndarray:
        problem = self.problem
        moves = np.random.default_rng(0).uniform(-0.05, 0.05, (30, len(problem.names)))
        return np.asarray(problem.repair(self.result.x + moves * (problem.upper - problem.lower)))

    def _objective(self, found: Replay) -> float:
        return sum(weight * found.terms[name] for name, weight in self.study.weights.items())

    def _confirm(
        self,
        controls: Keys,
        feasible: bool,
        objective: float | None = None,
        terms: Mapping[str, float] | None = None,
        case: Keys | None = None,
        keys: Keys | None = None,
    ) -> None:
        """The controls are of a result's kind, or by their names in a table."""
        case, keys = case or self.study.grid.case(), keys or self.study.keys
        found = replay(
            case, keys, controls if "vg_pu" in controls else _listed(controls, case, keys)
        )
        # The two flows differ by their mismatch, so either verdict is right at the very edge.
        assert found.excess < 1.05e-6 if feasible else found.excess > 0.95e-6, found.excess
        if objective is not None:
            np.testing.assert_allclose(objective, self._objective(found), rtol=1e-6, atol=1e-6)
        for name, value in (terms or {}).items():
            np.testing.assert_allclose(value, found.terms[name], rtol=1e-6, atol=1e-5)


def _listed(named: Mapping[str, float], case: Keys, keys: Keys) -> Keys:
    added = [unit["bus"] for unit in keys.get("generator", {}).values() if "bus" in unit]
    buses = [*case["gen"][:, 0].astype(int), *added]

    def ending_in(suffix: str) -> Keys:
        listed = {
            key: [named[name] for name in named if re.fullmatch(pattern + suffix, name)]
            for key, pattern in _NAMES.items()
        }
        if f"vg_{buses[0]}_pu{suffix}" in named:
            listed["pg_mw"] = [named.get(f"pg_{bus}_mw{suffix}", 0) for bus in buses]
            listed["vg_pu"] = [named[f"vg_{bus}_pu{suffix}"] for bus in buses]
        return {key: values for key, values in listed.items() if values}

    periods = [ending_in(f"_t{t + 1}") for t in range(len(keys.get("periods", {}).get("load", ())))]
    return ending_in("") | {key: [own[key] for own in periods] for own in periods for key in own}


JOBS: dict[str, Callable[[Cells], None]] = {
    job.__name__: job
    for job in (
        *(Cells.solve, Cells.check, Cells.evaluate, Cells.bound, Cells.compare, Cells.sweep),
        *(Cells.workers, Cells.pareto, Cells.fronts, Cells.headroom, Cells.export, Cells.report),
    )
}
