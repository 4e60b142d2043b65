"""Assemble a study's placed devices, switches and feeder for its model."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.errors import InputError
from jaxopf.flow.stability import Feeder
from jaxopf.grid import columns as col
from jaxopf.grid.tables import Grid
from jaxopf.grid.topology import feeding_directions
from jaxopf.model.controls import BRANCH_INPUTS, Cone, Controls, FlowInput
from jaxopf.model.devices import Placed
from jaxopf.study.structure import Structure

#: A limit on the total of sizes that may have either sign is a row for each pattern of signs.
_MOST_SIGNED_SIZES = 10


def build_placed(
    grid: Grid, structure: Structure, controls: Controls
) -> Iterator[tuple[Placed, float | None]]:
    """Yield each group of placed devices or switches, with the limit on its total size in p.u."""
    layout, spans = structure.layout, {block.key: block.span for block in structure.blocks}
    choices = {int(choice.control[0]): k for k, choice in enumerate(controls.choices)}
    branch_place = np.zeros(len(grid.branch), np.int32)
    branch_place[layout.varied_branches] = np.arange(len(layout.varied_branches))
    for kind, placement in structure.placements:
        places = branch_place if placement.flow_input in BRANCH_INPUTS else layout.positions(grid)
        span = spans[kind.key][placement.controls.start : placement.controls.stop]
        placed = Placed(
            flow_input=placement.flow_input,
            keys=(placement.site_key, kind.key),
            group=placement.place,
            choice=None
            if placement.first_site is None
            else choices[spans[placement.site_key][placement.first_site]],
            sizes=None if placement.flow_input == FlowInput.OPEN else span,
            sites=placement.numbers.astype(float),
            target=places[placement.rows],
            probe=np.zeros((len(placement.rows), 1)),
            reactive_share=None
            if placement.reactive_share is None
            else np.array(placement.reactive_share),
            cost=None if placement.cost is None else np.array(placement.cost),
            signs=None if placement.total is None else _signs(controls, span),
            investment=None if placement.investment is None else np.array(placement.investment),
            has_corner=_has_corner(placement.investment or (), controls, span),
            is_timed=kind.is_timed,
        )
        yield placed, None if placement.total is None else placement.total / kind.scale(grid)


def _has_corner(investment: tuple[float, ...], controls: Controls, span: range) -> bool:
    """Tell whether the investment has a kink at 0: it is linear in a size of either sign."""
    is_signed = (controls.lower[span] < 0) & (controls.upper[span] > 0)
    return bool(len(investment) > 1 and investment[-2] > 0 and is_signed.any())


def cone_limits(cone: Cone, controls: Controls) -> np.ndarray:
    """Return the upper limit of each row that ties Q to P, or an output to its size.

    Rows that Q's own range states already are unlimited, as duplicate constraints slow a refiner.
    """
    is_fixed = (controls.lower == controls.upper)[cone.active]
    is_known = np.concatenate([is_fixed | (side[:, 0] == 0) for side in (cone.most, cone.least)])
    return np.where(is_known, np.inf, 0.0)


def build_feeder(grid: Grid, structure: Structure) -> Feeder | None:
    """Build what the voltage stability index of a radial feeder needs, or None if meshed."""
    if not structure.is_radial:
        return None
    impedance = grid.branch[:, [col.BR_R]] + 1j * grid.branch[:, [col.BR_X]]
    direction = feeding_directions(grid, grid.gen_bus[structure.slack_units])
    return Feeder(Phasor.of(impedance), direction[:, None])


def _signs(controls: Controls, span: range) -> np.ndarray:
    """List each pattern of signs that the sizes may have, so that their total is linear."""
    allowed = [
        ([-1.0] if controls.lower[k] < 0 else []) + ([1.0] if controls.upper[k] > 0 else [])
        or [1.0]
        for k in span
    ]
    if sum(len(signs) > 1 for signs in allowed) > _MOST_SIGNED_SIZES:
        raise InputError(
            f"place: a total can limit up to {_MOST_SIGNED_SIZES} sizes that may have either sign."
        )
    return np.array(list(product(*allowed)))
