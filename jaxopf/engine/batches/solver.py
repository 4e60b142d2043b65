"""One model's way to solve batches, called directly or under JAX's transformations."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Generic, Protocol, Self

import jax

from jaxopf.engine.batches.blocks import Rows
from jaxopf.engine.batches.inputs import is_traced
from jaxopf.engine.batches.resident import Programs, Resident
from jaxopf.engine.batches.traced import solve_traced
from jaxopf.flow.network import Network
from jaxopf.model.tiling import Tiling
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import Hardware, local_gpus, select

#: What sets the tile of a CPU that takes the GPU's form.
_PLAIN_FORM_BYTES = 2**28


class Plannable(Protocol):
    @property
    def network(self) -> Network: ...

    def for_batches(self, wide: bool) -> Self: ...


@dataclass(frozen=True, eq=False)
class BatchSolver(Generic[Rows]):
    model: Plannable
    programs: Programs[Rows]
    device: str | Hardware
    _residents: dict[Hardware, Resident[Rows]] = field(default_factory=dict)
    _calls: Counter[int] = field(default_factory=Counter)

    def __call__(self, batch: object, shape: tuple[int, ...]) -> Rows:
        """Solve a pytree of arrays, and give its first axis this shape in the answer."""
        compiler.require_float64()
        count = math.prod(shape)
        if count and not is_traced(batch):
            return self.resident(count)(batch, shape)
        hardware = self._for_callers_program()
        model, tiling = self.model.for_batches(hardware.wide), self._tiling(hardware)
        rows = solve_traced(self.programs, model, batch, tiling)
        return jax.tree.map(lambda part: part.reshape(shape + part.shape[1:]), rows)

    @property
    def is_pinned(self) -> bool:
        """Whether the user named a device, on which answers are then left."""
        return isinstance(self.device, Hardware) or self.device.lower() != "auto"

    def resident(self, count: int) -> Resident[Rows]:
        """For direct calls of about so many candidates."""
        # A GPU takes over once it would have repaid its compile over the calls of this size.
        work = None
        if not self.is_pinned and local_gpus():
            self._calls[size := count.bit_length()] += 1
            work = self.model.network.workload(self._calls[size] * count, self._calls[size])
        hardware = select(self.device, work)
        if hardware not in self._residents:
            self._residents[hardware] = Resident(
                self.model.for_batches(hardware.wide),
                self.programs,
                hardware,
                self._tiling(hardware),
                hardware.devices[0] if self.is_pinned else None,
                self.model.network.n_periods,
            )
        return self._residents[hardware]

    def _for_callers_program(self) -> Hardware:
        """That program decides where it runs, so this chooses only the form of the power flow."""
        hardware = self.device if isinstance(self.device, Hardware) else select("auto")
        if hardware.wide or jax.device_count() == 1:
            return hardware
        # It may be sharded, and XLA cannot put exchanges between devices inside a CPU's kernel.
        return replace(hardware, memory_bytes=_PLAIN_FORM_BYTES)

    def _tiling(self, hardware: Hardware) -> Tiling:
        return Tiling.of(hardware, self.model.network.candidate_bytes)
