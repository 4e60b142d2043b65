"""The figures of a reproduction."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from jaxopf.answers.record import content_of
from jaxopf.answers.reproduction import ReproducedStudy, Reproduction
from jaxopf.answers.saving import write_or_keep
from jaxopf.grid import columns as col
from jaxopf.io.tables.shown_units import Units
from jaxopf.report import style
from jaxopf.report.grid_plots import label_positions, voltage_band
from jaxopf.report.search_plots import draw_convergence
from jaxopf.report.style import Caption


def save(reproduction: Reproduction, folder: Path) -> None:
    images = {
        f"figures/{name}.{suffix}": style.image(ax, suffix)
        for name, _, ax in figures(reproduction)
        for suffix in ("png", "pdf")
    }
    write_or_keep(partial(reproduction._save, images=images), folder)


def figures(reproduction: Reproduction) -> Iterator[tuple[str, Caption, Axes]]:
    """Yield the file name, caption and axes of each figure."""
    for study, entries in content_of(reproduction).by_study().items():
        best = min(entries, key=lambda entry: (not entry.refined.feasible, entry.refined.objective))
        if entries[0].fitness.size:
            curves = [(entry.algorithm, entry.fitness) for entry in entries]
            curves += [
                (f"{entry.algorithm}, Q held", entry.held_fitness)
                for entry in entries
                if entry.held_fitness is not None
            ]
            optimum = best.refined.objective if best.refined.feasible else None
            ax = draw_convergence(style.detached_axes(), curves, optimum, best.minimised, Units())
            reading = "Each line is the median over the runs, and its band their range."
            yield f"convergence-{study}", Caption(f"Convergence on {study}", reading), ax
        shown = next((entry for entry in reversed(entries) if entry.replayed), best)
        caption = Caption(f"Load-bus voltages on {study}, by {shown.algorithm}")
        yield f"voltage-{study}", caption, _voltages(shown)


def _voltages(entry: ReproducedStudy) -> Axes:
    """Draw the load buses' voltages from each source of a reproduced study."""
    ax, bus = style.detached_axes(), entry.bus
    is_load = bus["type"] == col.PQ
    voltage_band(ax, bus["vm_min_pu"][is_load], bus["vm_max_pu"][is_load])
    points = {"refined": entry.refined, "Rao alone": entry.rao, "printed, replayed": entry.replayed}
    points["Rao alone, Q held"] = entry.held
    for index, (label, point) in enumerate(points.items()):
        if point and point.vm_pu is not None:
            label += "" if point.feasible else " (not feasible)"
            ax.plot(
                point.vm_pu[is_load],
                markersize=3,
                linewidth=1,
                label=label,
                **style.series(index),
            )
    label_positions(ax, bus["bus"][is_load])
    return style.finish(ax, "load bus", "voltage (p.u.)")
