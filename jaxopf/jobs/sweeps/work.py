"""What a job must offer for its rows to be computed in batches, here or on a Dask worker."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax

from jaxopf.engine.user_code import current as user_code
from jaxopf.io.sweep_folder import Rows
from jaxopf.jobs.sweeps.imports import record as imports
from jaxopf.runtime.hardware import Hardware
from jaxopf.study.definition import Study


class BatchRows(NamedTuple):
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
        """Name what is otherwise on this machine.

        A plain optimizer's fingerprint does not survive pickling, but only what it imports can
        differ. Another JAX may trace the same code otherwise.
        """
        now = user_code.fingerprints(self.study, self.methods)
        traced = {k: v for k, v in now.items() if k not in imports.plain_titles(self.methods)}
        is_same_jax = self.jax_version == jax.__version__
        found = user_code.changed(self.fingerprints, traced) if is_same_jax else []
        for title, sources in imports.of_code(self.study, self.methods, now).items():
            if title not in found:
                found += imports.changed_on_worker(title, self.imports.get(title, {}), sources)
        return found


class Work(Protocol):
    @property
    def codes(self) -> Sequence[Code]: ...

    def compute(self, orders: Sequence[Any], hardware: Hardware) -> Rows:
        """A row depends on its own order alone, never on its batch."""

    def batch_rows(self, hardware: Hardware) -> BatchRows: ...
