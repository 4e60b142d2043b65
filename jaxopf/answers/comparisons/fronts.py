"""The runs of a comparison of fronts."""

from functools import cached_property

import numpy as np
import pandas as pd

from jaxopf.answers.comparisons import statistics
from jaxopf.answers.comparisons.columns import front_checkpoints
from jaxopf.answers.comparisons.rows import ComparisonRows, Titled
from jaxopf.errors import counted
from jaxopf.io.tables.table_text import cell
from jaxopf.search import front_measures

#: Stands for an algorithm's name where the refined front is listed among theirs.
REFINED = "(refined)"
_FIGURES = ("best", "median", "mean", "worst", "std")
_DECIMALS = 5


class FrontRows(ComparisonRows):
    """The runs of a comparison of fronts.

    They are ranked by hypervolume, and if that is 0 by IGD+.
    """

    _JSON_COLUMNS = ("controls", "terms", "front")
    RUN_COLUMNS = ("points", "hypervolume", "igd_plus", "spacing")
    SOLUTION_KEYS = ("terms",)
    READING = (
        "terms are scaled from 0 to 1 over the refined front. More hypervolume is better, and less "
        "IGD+. Ranks and tests go by hypervolume, where that is 0 by IGD+, and put a run with no "
        "feasible point last"
    )

    @property
    def terms(self) -> list[str]:
        return list(self.manifest.terms or ())

    @property
    def scales(self) -> dict[str, dict[str, list[float]]]:
        scales = self.manifest.scales or {}
        return {case: {k: list(ends) for k, ends in scales[case].items()} for case in self.cases}

    @property
    def refined_fronts(self) -> dict[str, np.ndarray]:
        fronts = self.manifest.refined_fronts or {}
        return {case: self._as_points(fronts[case]) for case in self.cases}

    @cached_property
    def statistics(self) -> pd.DataFrame:
        return self.marks.beside(statistics.front_summary(self._rows))

    @cached_property
    def compromises(self) -> pd.DataFrame:
        best = self.best_runs
        values = self._term_table([list(terms.values()) for terms in best.terms])
        rows = best[["case", "algorithm", "run", "feasible"]].reset_index(drop=True)
        return self.marks.beside(rows.join(values))

    def _as_points(self, front: object) -> np.ndarray:
        return np.array(front, float).reshape(-1, len(self.terms))

    def _term_table(self, front: object) -> pd.DataFrame:
        """Tabulate a front's terms. A user's term is renamed if another column has its name."""
        taken = "case", "algorithm", "run", "feasible", "note", "ended_early"
        names = [f"{term} (term)" if term in taken else term for term in self.terms]
        return pd.DataFrame(self._as_points(front), columns=names)

    def scaled(self, case: str, front: object) -> np.ndarray:
        """Scale a front's terms from 0 to 1, between the ideal and nadir points of its study."""
        ends = (np.array(self.scales[case][key]) for key in front_measures.Scale._fields)
        return front_measures.Scale._make(ends)(self._as_points(front))

    def refined_volume(self, case: str) -> float:
        return front_measures.hypervolume(self.scaled(case, self.refined_fronts[case]))

    @cached_property
    def ranked(self) -> pd.DataFrame:
        volume = self._rows.hypervolume
        return self._rows.assign(objective=(-volume).where(volume > 0, self._rows.igd_plus))

    @property
    def checkpoints(self) -> np.ndarray:
        return front_checkpoints(self.evaluations)

    @property
    def best_runs(self) -> pd.DataFrame:
        runs = self.runs
        pairs = zip(runs.case, runs.terms, strict=True)
        sums = [self.scaled(case, list(terms.values())).sum() for case, terms in pairs]
        return self._first_by(runs.assign(objective=pd.Series(sums, dtype=float)))

    def median_fronts(self, case: str) -> dict[str, np.ndarray]:
        """The front of each algorithm's middle run, or of the better of two."""
        order = statistics.standing(self.ranked).sort_values(kind="stable").index
        runs = self.runs.loc[order].query("case == @case")
        groups = dict(iter(runs.groupby("algorithm").front))
        return {
            name: self._as_points(groups[name].iloc[(len(groups[name]) - 1) // 2])
            for name in self.algorithms
            if name in groups
        }

    @property
    def _frames(self) -> dict[str, pd.DataFrame]:
        return super()._frames | {"compromises": self.compromises}

    @property
    def csv_frames(self) -> dict[str, pd.DataFrame]:
        runs = self.runs
        fronts = [(case, REFINED, None, front) for case, front in self.refined_fronts.items()]
        fronts += zip(runs.case, runs.algorithm, runs.run, runs.front, strict=True)
        owners = [owner for *owner, front in fronts for _ in front]
        points = self._term_table([point for *_, front in fronts for point in front])
        labels = pd.DataFrame(owners, columns=["case", "algorithm", "run"], dtype=object)
        return self._frames | {"fronts": labels.join(points)}

    def best_known(self, case: str) -> dict[str, str]:
        """Describe a study's refined front, as a fact for the summary."""
        front, units, title = self.refined_fronts[case], self.units(case), f"Front of {case}"
        if not len(front):
            return {title: "refinement found no feasible point, so there are no measures"}
        ranges = [
            f"{term} from {units.text(least, unit)} to {units.text(most, unit)}"
            for term, least, most in zip(self.terms, front.min(0), front.max(0), strict=True)
            for unit in [units.of_term(term)]
        ]
        volume = self.refined_volume(case)
        text = (
            f"{counted(len(front), 'point')} by refinement, with a hypervolume of "
            f"{cell(volume)}; {', '.join(ranges)}"
        )
        volumes = self._rows.hypervolume[(self._rows.case == case) & self._rows.feasible]
        if len(front) == 1:
            text += ". The terms do not conflict, so their scales mean little"
        elif beyond := (volumes > volume).sum():
            text += f". It has gaps, or is local: {counted(beyond, 'run')} had more hypervolume"
        if outside := (volumes == 0).sum():
            text += f". {counted(outside, 'feasible run')} had no hypervolume, being past its nadir"
        return {title: text}

    def measure_tables(self, case: str) -> dict[str, Titled]:
        of_case = self.statistics[self.statistics.case == case].round(_DECIMALS)

        def of(measure: str, *others: str) -> pd.DataFrame:
            columns = {f"{figure}_{measure}": figure for figure in _FIGURES}
            return of_case[["algorithm", *columns, *others]].rename(columns=columns)

        listed = ", ".join(self.terms)
        return {
            "hypervolume": (
                f"Hypervolume for {listed} on {case}",
                of("hypervolume", "feasible_share"),
            ),
            "igd": (f"IGD+ for {listed} on {case}", of("igd_plus")),
            "spacing": (
                f"Spacing, points and time of the fronts on {case}",
                of_case[["algorithm", "median_spacing", "median_points", "seconds"]],
            ),
            "compromise": (f"Best compromise on {case}", self._compromise_table(case)),
        }

    def further_tests(self, case: str) -> dict[str, Titled]:
        by_igd = self._rows[self._rows.case == case].assign(objective=self._rows.igd_plus)
        title = f"{self.focus} against each rival on {case} in IGD+, by Mann-Whitney tests"
        return {
            "against-igd": (title, statistics.pairwise(by_igd, self.focus).drop(columns="case"))
        }

    def _compromise_table(self, case: str) -> pd.DataFrame:
        """Tabulate each algorithm's best compromise on a study, and that of the refined front."""
        of_case = self.compromises[self.compromises.case == case]
        table = of_case.drop(columns=["case", "run", "ended_early", "note"])
        if len(front := self.refined_fronts[case]):
            best = front[front_measures.compromise(self.scaled(case, front))]
            row = self._term_table(best).assign(algorithm=REFINED, feasible=True)
            table = pd.concat([table, row[table.columns]]) if len(table) else row[table.columns]
        units = self.units(case)
        for term, name in zip(self.terms, table.columns[2:], strict=True):
            label = units.label(term) if name == term else name
            heading = (
                label[:1].upper() + label[1:].replace("_", " ") if units.of_term(term) else label
            )
            table[heading] = table.pop(name).astype(float) * units.factor_of(term)
        return table
