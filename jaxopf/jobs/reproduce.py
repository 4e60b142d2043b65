"""`jaxopf.reproduce`: run the paper's studies, and write its tables and figures."""

from collections.abc import Sequence

from jaxopf.answers.record import PathLike, as_path
from jaxopf.answers.reproduction import ALGORITHMS, STUDIES, Reproduction
from jaxopf.jobs.paper_runs import Budget, run_studies
from jaxopf.report.paper import save


def reproduce(
    out: PathLike,
    *,
    studies: Sequence[int] = STUDIES,
    algorithms: Sequence[str] = ALGORITHMS,
    runs: int = 30,
    population: int | None = None,
    generations: int | None = None,
    seed: int = 0,
    device: str = "auto",
    progress: bool = False,
) -> Reproduction:
    """Run the studies of Gupta et al. (2021), by default all of them at the paper's budgets."""
    folder = as_path(out)
    Reproduction._claim(folder)
    budget = Budget(runs, population, generations, seed)
    reproduction = run_studies(list(studies), list(algorithms), budget, device, progress)
    save(reproduction, folder)
    return reproduction
