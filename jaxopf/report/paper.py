"""`jaxopf.reproduce`: run the paper's studies, and write its tables and figures."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxopf.answers.record import PathLike, as_path
from jaxopf.grid import columns as col
from jaxopf.jobs.reproduction import ALGORITHMS, STUDIES, Reproduction, run_studies
from jaxopf.report import style
from jaxopf.report.grid_plots import label_positions, voltage_band
from jaxopf.report.search_plots import draw_convergence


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
    options = {"runs": runs, "population": population, "generations": generations, "seed": seed}
    reproduction = run_studies(list(studies), list(algorithms), options, device, progress)
    save(reproduction, folder)
    return reproduction


def save(reproduction: Reproduction, folder: Path) -> None:
    images = {
        f"figures/{name}.{suffix}": style.image(ax, suffix)
        for name, _, ax in figures(reproduction)
        for suffix in ("png", "pdf")
    }
    reproduction._save(folder, images)


def figures(reproduction: Reproduction) -> Iterator[tuple[str, str, Axes]]:
    """Yield the file name, caption and axes of each figure."""
    entries = reproduction._document["entries"]
    for study in dict.fromkeys(entry["study"] for entry in entries):
        own = [entry for entry in entries if entry["study"] == study]
        best = min(
            own, key=lambda entry: (not entry["refined"]["feasible"], entry["refined"]["objective"])
        )
        if own[0]["fitness"][0]:
            curves = [(entry["algorithm"], np.array(entry["fitness"], float)) for entry in own]
            optimum = best["refined"]["objective"] if best["refined"]["feasible"] else None
            ax = draw_convergence(style.detached_axes(), curves, optimum, best["minimised"])
            yield f"convergence-{study}", f"{study}: convergence, median and range over runs", ax
        shown = next((entry for entry in reversed(own) if entry["replayed"]), best)
        yield (
            f"voltage-{study}",
            f"{study}: load-bus voltages, {shown['algorithm']}",
            _voltages(shown),
        )


def _voltages(entry: dict[str, Any]) -> Axes:
    ax, bus = style.detached_axes(), {key: np.array(values) for key, values in entry["bus"].items()}
    is_load = bus["type"] == col.PQ
    voltage_band(ax, bus["vm_min_pu"][is_load], bus["vm_max_pu"][is_load])
    labels = {"refined": "refined", "rao": "Rao alone", "replayed": "printed, replayed"}
    for index, (source, label) in enumerate(labels.items()):
        if entry[source] and entry[source]["vm_pu"]:
            label += "" if entry[source]["feasible"] else " (not feasible)"
            ax.plot(
                np.array(entry[source]["vm_pu"])[is_load],
                markersize=3,
                linewidth=1,
                label=label,
                **style.series(index),
            )
    label_positions(ax, bus["bus"][is_load])
    return style.finish(ax, "load bus", "voltage (p.u.)")
