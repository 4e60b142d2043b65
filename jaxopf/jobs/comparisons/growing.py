"""A comparison's folder takes more runs, algorithms and studies, and keeps what is finished.

A run depends on its study, its algorithm and its number alone, so it is the same among any others.
"""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, TypeVar

import pyarrow as pa

from jaxopf.errors import listing
from jaxopf.io import folders
from jaxopf.io.files import writing
from jaxopf.io.sweep_folder import SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.jobs.comparisons.runner import Order
from jaxopf.jobs.resumable import matching, results_csv

#: Libraries whose runs cannot be trusted in a folder that records no imports. There, their
#: optimizers saw fixed controls and infinite fitness, and ran on other schedules.
_ADAPTED = {"mealpy", "pymoo", "evosax"}
#: The outputs that a comparison's folder has beside its runs.
OUTPUTS = ("tables", "figures", "controls")


Value = TypeVar("Value")


def titled(by_case: Mapping[str, Mapping[str, Value]]) -> dict[str, Value]:
    """Join what each study has for the user's code, under the titles that folders store."""
    return {
        title + (f" on {case}" if len(by_case) > 1 else ""): value
        for case, by_title in by_case.items()
        for title, value in by_title.items()
    }


def differences(folder: SweepFolder, asked: Manifest) -> list[str]:
    """Name what keeps the finished runs from being runs of the comparison that is asked for."""
    if not matching.differences(folder.manifest, asked):
        return []
    finished, (cases, names, runs) = _orders(folder.table(Order._fields)), _extent(asked)
    with folders.refusing_damage(folder.path):
        shared = _shared(folder.manifest, asked, finished)
    lost = [f"the study '{o.case}'" for o in finished if o.case not in cases]
    lost += [f"the algorithm '{o.algorithm}'" for o in finished if o.algorithm not in names]
    most = max((order.run + 1 for order in finished), default=0)
    return [
        *(f"{missing} (it has finished runs, so list it too)" for missing in dict.fromkeys(lost)),
        *([f"runs (it has finished {most}, so ask for no fewer)"] if most > runs else []),
        *matching.differences(*shared),
    ]


def grown(folder: SweepFolder, asked: Manifest) -> SweepFolder:
    """Extend a folder to the comparison that is asked for, and renumber its finished runs.

    The folder forgets how it was begun, so what is in doubt about its runs goes in its notes.
    """
    shared = _shared(folder.manifest, asked, _orders(folder.table(Order._fields)))
    new_doubts, lasting = _doubts(*shared), _doubts(shared[1], shared[1])
    new_doubts = [doubt for doubt in new_doubts if doubt not in lasting]
    for doubt in new_doubts:
        warnings.warn(f"{folder.path}: {doubt}", stacklevel=4)
    notes = dict.fromkeys([*asked.provenance.notes, *folder.manifest.provenance.notes, *new_doubts])
    cases, names, runs = _extent(asked)
    first = {pair: place * runs for place, pair in enumerate(product(cases, names))}
    results_csv.remove(folder)
    set_aside(folder.path)
    folders.drop_stale_report(folder.path)
    return folder.grown(
        replace(asked, provenance=replace(asked.provenance, notes=list(notes))),
        lambda table: [first[case, name] + run for case, name, run in _orders(table)],
    )


def doubts(folder: SweepFolder, asked: Manifest) -> list[str]:
    return _doubts(folder.manifest, asked)


def _doubts(stored: Manifest, asked: Manifest) -> list[str]:
    """Return a warning for each way in which finished runs may differ from runs computed now."""
    messages = matching.code_doubts(stored, asked)
    adapted = [
        title for title, sources in (asked.imports or {}).items() if _ADAPTED & sources.keys()
    ]
    if adapted and stored.imports is None:
        messages.append(
            f"Finished runs of {listing(adapted)} predate corrections to how optimizers of "
            f"{listing(sorted(_ADAPTED))} are run. Use a new folder to compute them again."
        )
    return messages


def _orders(table: pa.Table) -> list[Order]:
    return list(map(Order, *(table[name].to_pylist() for name in Order._fields)))


def _extent(manifest: Manifest) -> tuple[list[str], list[str], int]:
    axes: dict[str, Any] = manifest.specification.axes
    return axes["case"], axes["algorithm"], manifest.runs


def _shared(
    stored: Manifest, asked: Manifest, finished: Sequence[Order]
) -> tuple[Manifest, Manifest]:
    """Cut both down to what must agree. An algorithm that finished no run may be mended."""
    (old_cases, *_), (cases, names, _) = _extent(stored), _extent(asked)
    begun = {order.algorithm for order in finished}
    cases, names = [c for c in cases if c in old_cases], [n for n in names if n in begun]
    return _narrowed(stored, cases, names), _narrowed(asked, cases, names)


def _narrowed(manifest: Manifest, cases: Sequence[str], names: Sequence[str]) -> Manifest:
    """Return a manifest cut down to these studies and algorithms, with no count of runs."""
    whole, (all_cases, all_names, _) = manifest.specification, _extent(manifest)
    settings: dict[str, Any] = whole.settings
    grids = dict(zip(all_cases, whole.grid.split(), strict=True))
    others = {f"the algorithm '{name}'" for name in all_names if name not in names}

    def of_code(stored: dict[str, Value] | None) -> dict[str, Value] | None:
        if stored is None:
            return None
        ends = {case: f" on {case}" if len(all_cases) > 1 else "" for case in cases}
        return titled(
            {
                case: {
                    title.removesuffix(end): value
                    for title, value in stored.items()
                    if title.endswith(f"'{end}") and title.removesuffix(end) not in others
                }
                for case, end in ends.items()
            }
        )

    algorithms = {
        case: {name: settings["entrants"][case][name] | {"runs": 0} for name in names}
        for case in cases
    }
    specification = replace(
        whole,
        as_read=None,
        grid=" ".join(grids[case] for case in cases),
        study={case: whole.study[case] for case in cases},
        settings=settings | {"runs": 0, "entrants": algorithms},
        axes={},
    )
    return replace(
        manifest,
        specification=specification,
        fingerprints=of_code(manifest.fingerprints),
        imports=of_code(manifest.imports),
    )


def set_aside(path: Path) -> None:
    """Move outputs into a new subfolder: a new run outdates them, but they may have been edited."""
    if stale := [name for name in OUTPUTS if (path / name).exists()]:
        with writing(path):
            earlier = Path(tempfile.mkdtemp(prefix="earlier-", dir=path))
            for name in stale:
                (path / name).rename(earlier / name)
