"""A folder from the first release resumes with the choices that that release made for it."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxopf.engine.settings import ADAM, Refine
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.io.tables.series.values import Columns
from jaxopf.jobs.sweeps.manifest import table_digest
from jaxopf.study.scenario_table import ScenarioTable


def refiner(asked: Refine, stored: Manifest | None, path: Path) -> Refine:
    """Adam may have been its default, for size alone."""
    if asked is not True or stored is None or stored.corrections is not None:
        return asked
    if stored.specification.settings.get("refine") != ADAM:
        return asked
    message = f"{path} keeps the refiner that it began with, '{ADAM}'."
    warnings.warn(f"{message} Use a new folder for today's default.", stacklevel=3)
    return ADAM


def table(read: ScenarioTable, stored: Manifest | None, path: Path) -> ScenarioTable:
    """Take an earlier reading of the table only if its digest is the stored one."""
    if stored is None or stored.corrections is not None:
        return read
    if table_digest(read) != stored.specification.scenarios:
        for earlier, how in _earlier_readings(read):
            if table_digest(earlier) == stored.specification.scenarios:
                message = f"{path} keeps the reading of its table that it began with: {how}."
                warnings.warn(f"{message} Use a new folder for the right one.", stacklevel=3)
                return earlier
    return read


def _earlier_readings(read: ScenarioTable) -> Iterator[tuple[ScenarioTable, str]]:
    kept = np.array([not label.startswith("#") for label in read.labels])
    labels = [label for label, is_kept in zip(read.labels, kept, strict=True) if is_kept]
    pd, qd, available = (
        Columns(own.rows, own.values[kept]) for own in (read.pd_mw, read.qd_mvar, read.available)
    )
    yield (
        ScenarioTable(labels, read.load_scale[kept], pd, qd, available),
        "rows whose label starts with # are left out",
    )
    percent = (100 * read.load_scale).round(10)
    yield read._replace(load_scale=percent), "percentages count as factors"
