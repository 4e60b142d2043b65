"""How many numbers an interior-point step stores, for estimates of memory and work."""

from jaxopf.model.model import Model
from jaxopf.optimum.smooth import Smooth
from jaxopf.optimum.sparse.periods import Chain
from jaxopf.optimum.sparse.program import is_local

#: Controls times (controls + states): the size of the dense step's matrices.
MAX_DENSE_VALUES = 100_000_000


def is_all_sparse(model: Model) -> bool:
    """Tell whether the step needs no dense matrix over the controls, as outages do."""
    return is_local(model) and model.network.n_topologies == 1


def dense_values(model: Model, topologies: int) -> int:
    """Return the size of the dense step's matrices, with so many topologies."""
    network, columns = model.network, model.n_controls + Smooth(model).n_discharges
    return columns * (columns + 2 * network.n_buses * network.n_periods * topologies)


def chain_values(model: Model) -> int:
    """Return the size of the sparse step's dense matrices over periods."""
    if model.periods is None:
        return 0
    width = Chain(model).width
    return width * (width * model.periods.count + 4 * model.network.n_buses)
