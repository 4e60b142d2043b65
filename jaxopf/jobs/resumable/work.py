"""What a job must offer for its rows to be computed in batches, here or on a Dask worker."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxopf.engine import user_code
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.resumable import imports
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study

#: A batch that takes longer than this makes the next one smaller.
_BATCH_SECONDS = 20.0


class BatchRows(NamedTuple):
    """How many rows to compute together: at least, in the first batch, and at most."""

    fewest: int
    first: int
    most: int


@dataclass(frozen=True)
class Code:
    """A study and its methods, with what the user's code in them was where the job began."""

    study: Study
    methods: user_code.Methods
    fingerprints: dict[str, str]
    imports: dict[str, dict[str, str]]
    jax_version: str = jax.__version__

    def changed(self) -> list[str]:
        """Name the user's code that differs on this machine.

        A plain optimizer's fingerprint does not survive pickling, but only what it imports can
        differ. Another JAX may trace the same code otherwise.
        """
        now = user_code.fingerprints(self.study, self.methods)
        traced = {k: v for k, v in now.items() if k not in imports.plain_titles(self.methods)}
        is_same_jax = self.jax_version == jax.__version__
        titles = user_code.changed(self.fingerprints, traced) if is_same_jax else []
        for title, sources in imports.of_code(self.study, self.methods, now).items():
            if title not in titles:
                titles += imports.changed_on_worker(title, self.imports.get(title, {}), sources)
        return titles


class Work(Protocol):
    @property
    def codes(self) -> Sequence[Code]: ...

    def compute(self, orders: Sequence[Any], hardware: Hardware) -> Rows:
        """Compute a row for each order.

        A row depends on its own order alone, never on its batch.
        """

    def batch_rows(self, hardware: Hardware) -> BatchRows: ...


def computed(
    work: Work, hardware: Hardware, parts: Sequence[int], orders: Callable[[int], Sequence[object]]
) -> Iterator[tuple[int, Rows]]:
    """Compute parts in this process, as many together as keeps every device busy."""
    fewest, wanted, most = work.batch_rows(hardware)
    batch: list[object] = []
    spans: dict[int, slice] = {}
    for part in parts:
        first = len(batch)
        batch += orders(part)
        spans[part] = slice(first, len(batch))
        if len(batch) < wanted and part != parts[-1]:
            continue
        started = perf_counter()
        rows = work.compute(batch, hardware)
        if parts[0] not in spans:  # the first batch's time is mostly that of compiling
            in_time = len(batch) * _BATCH_SECONDS / (perf_counter() - started)
            wanted = int(np.clip(in_time, fewest, most))
        yield from ((done, rows[span]) for done, span in spans.items())
        batch, spans = [], {}
