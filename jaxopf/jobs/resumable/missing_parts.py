"""Compute the parts that a folder lacks, here or on Dask. Sweeps and comparisons share this."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from jaxopf.engine.problem import Problem, device_of, hardware_for
from jaxopf.engine.progress import bar
from jaxopf.errors import listing
from jaxopf.io import folders
from jaxopf.io.codec import to_document
from jaxopf.io.sweep_folder import Rows, SweepFolder
from jaxopf.io.sweep_manifest import Manifest
from jaxopf.jobs.resumable import cluster, results_csv
from jaxopf.jobs.resumable.work import Work, computed
from jaxopf.runtime.hardware import Hardware, Workload, host


class Executor(NamedTuple):
    """Where rows are computed."""

    #: This machine's, for the job or for its local workers.
    hardware: Hardware
    #: What the workers are told to take.
    device: str
    workers: int | None
    scheduler: str | None

    @property
    def is_remote(self) -> bool:
        return self.workers is not None or self.scheduler is not None

    @property
    def own_hardware(self) -> Hardware:
        """For what the client computes itself. JAX would take most of its workers' GPUs."""
        return host() if self.is_remote else self.hardware


def place_for(
    problem: Problem, work: Workload, workers: int | None, scheduler: str | None
) -> Executor:
    """Choose where rows are computed, and the device that workers are told to take."""
    device = str(device_of(problem)).lower()
    if scheduler is not None:  # its workers choose among their own devices
        return Executor(host(), device, workers, scheduler)
    hardware = hardware_for(problem, work)
    # A local worker sees only its own GPU, so the number of one means nothing there.
    told = "cpu" if not hardware.wide else "gpu" if device.startswith("gpu") else "auto"
    return Executor(hardware, told, workers, scheduler)


def compute_missing(
    folder: SweepFolder,
    asked: Manifest,
    doubts: Callable[[SweepFolder], list[str]],
    work: Work,
    orders: Callable[[Sequence[int]], Sequence[object]],
    place: Executor,
    label: str | None,
    before_new_rows: Callable[[], None] = lambda: None,
) -> SweepFolder:
    """Compute and write the parts that a folder lacks, and then its results.csv.

    `orders` says what each of some rows is. With a label, progress is shown.
    """
    parts, damaged = folder.pending()
    if parts:
        results_csv.remove(folder)
        before_new_rows()
    left = sum(len(folder.missing(part)) for part in parts)
    if left < folder.manifest.rows:
        folder = _with_doubts(folder, doubts(folder), parts)
    elif folder.manifest is not asked and to_document(folder.manifest) != to_document(asked):
        folder = folder.replace_manifest(asked)
        parts = list(folder.parts)
    if label and damaged:
        print(f"Recomputing damaged {listing(damaged)}.", file=sys.stderr)
    if label and left < asked.rows:
        print(f"Resuming: {asked.rows - left:,} of {asked.rows:,} rows are done.", file=sys.stderr)
    for part in parts:
        if not folder.missing(part):
            folder.write(part, Rows({}, {}))
    parts = [part for part in parts if folder.missing(part)]

    def of_part(part: int) -> Sequence[object]:
        return orders(folder.missing(part))

    with ExitStack() as stack:
        if parts and place.is_remote:
            from jaxopf.jobs.resumable.sending import packed  # it needs the 'dask' extra

            job = packed(work)
            connection = cluster.connected(place.workers, place.scheduler, place.hardware)
            finished = cluster.computed(
                stack.enter_context(connection), job, place.device, parts, of_part
            )
        else:
            finished = computed(work, place.hardware, parts, of_part)
        with bar(bool(label), label or "", left) as tick:
            for part, rows in finished:
                folders.drop_stale_report(folder.path)
                folder.write(part, rows)
                tick(len(folder.missing(part)))
    folder.drop_kept()
    results_csv.write(folder)
    return folder


def _with_doubts(folder: SweepFolder, doubts: list[str], pending: Sequence[int]) -> SweepFolder:
    """Warn of doubts about the finished rows, and record them where new rows will join those."""
    for doubt in doubts:
        warnings.warn(f"{folder.path}: {doubt}", stacklevel=4)
    provenance = folder.manifest.provenance
    if pending and (new := [doubt for doubt in doubts if doubt not in provenance.notes]):
        noted = replace(provenance, notes=[*provenance.notes, *new])
        return folder.replace_manifest(replace(folder.manifest, provenance=noted))
    return folder
