"""Devices whose site is a control: distributed generation (DG), FACTS, storage and switches.

Every site has an input, which is 0 until a device is there.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopf.model.controls import FlowInput
from jaxopf.runtime.arrays import Tensor


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Placed:
    """What one size of one group of devices feeds."""

    flow_input: FlowInput = field(metadata={"static": True})
    #: Those of its sites and of its sizes in a result's `controls`, and in a State.
    keys: tuple[str, str] = field(metadata={"static": True})
    #: The path of the group's keys, which all of its sizes share.
    group: str = field(metadata={"static": True})
    #: Which of the controls' choices has the sites; None if device k stays at site k.
    choice: int | None = field(metadata={"static": True})
    #: Where the sizes are among the controls of one flow. A switch has none.
    sizes: range | None = field(metadata={"static": True})
    sites: Tensor
    #: Each site's place among the buses or the varied branches.
    target: Tensor
    #: [sites, 1] of zeros. The optimum's slope in them prices a device at every site.
    probe: Tensor
    #: Q for each unit of P.
    reactive_share: Tensor | None = None
    #: Each device's cost, in MW with the highest power first.
    cost: Tensor | None = None
    #: [rows, devices]: the total of the sizes' magnitudes is the largest of these sums.
    signs: Tensor | None = None
    #: What each device costs to build, in the magnitude of `stated_size`.
    investment: Tensor | None = None
    #: Whether the investment's corner at 0 lies inside a range.
    has_corner: bool = field(default=False, metadata={"static": True})
    #: [1, periods] of the output for each unit of size, if that is not 1.
    share: Tensor | None = None
    #: Whether `sizes` are outputs, set in each period. Another `Placed` then has the device's size.
    is_timed: bool = field(default=False, metadata={"static": True})

    def size(self, x: Array) -> Array:
        assert self.sizes is not None
        return x[self.sizes.start : self.sizes.stop]

    def output(self, x: Array) -> Array:
        return self.given(self.size(x))

    def given(self, size: Array) -> Array:
        """Return the output of devices of this size."""
        return size if self.share is None else size * self.share

    def stated_size(self, x: Array, base_mva: np.float64) -> Array:
        """Return the sizes in the unit of the study's keys."""
        units = {FlowInput.SHIFT: 180 / np.pi, FlowInput.COMPENSATION: 1.0}
        return self.size(x) * units.get(self.flow_input, base_mva)

    def amounts(self, x: Array, chosen: list[Array]) -> Array:
        """Return the [sites, batch] input at every site, given the valid sites of each choice."""
        if self.choice is None:
            return self.given(self.size(x) + self.probe)
        is_there = chosen[self.choice][:, None] == jnp.asarray(self.sites)[None, :, None]
        if self.sizes is None:
            return is_there.any(0).astype(float)
        sizes = jnp.where(is_there, self.size(x)[:, None], 0.0)
        return self.given(sum(sizes, jnp.asarray(self.probe)))
