"""One refinement: where it starts, and what it finds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxopf.algebra.phasor import Phasor
from jaxopf.model.controls import Steps, Zones
from jaxopf.model.model import Model
from jaxopf.model.verdict import Verdict, cold_start
from jaxopf.optimum.natural_start import natural_start

#: First barrier parameters mu: for a cold start, for the optimum of a similar problem, and for a
#: warm start near the optimum.
COLD, SIMILAR, WARM = 1.0, 3e-2, 1e-3
#: For limits in conflict, whose multipliers must rise to the price of a violation. It must stay
#: well under a tenth of that price, or the start has no interior.
CONFLICTING = 1e4
#: The `origin` of an attempt that starts where the search ended. Results store it.
GIVEN_POINT = "the point given"


class Attempt(NamedTuple):
    """One local optimization to run: its problem, its start and its first barrier parameter."""

    #: The model that judges the answer, and the narrowed one that is optimized.
    model: Model
    region: Model
    x: np.ndarray
    voltage: Phasor
    barrier: float = COLD
    origin: str = GIVEN_POINT
    #: A feasible point at other sites. The attempt may give up once it is clear that it is better.
    rival: Verdict | None = None
    #: The outages' topologies that a screening begins with.
    watched: tuple[int, ...] = ()
    #: If not None, the region's topologies after so many only fill a shape.
    in_use: int | None = None

    @property
    def n_topologies(self) -> int:
        return self.in_use or self.region.network.n_topologies

    @property
    def region_key(self) -> tuple[int, bytes]:
        """A key that is equal for the runs of one study that chose the same zones and fuels."""
        bounds = *self.region.controls[:2], self.region.bands["slack_p"].upper.ravel()
        return id(self.model), np.concatenate(bounds).tobytes()

    @property
    def smooth_region(self) -> Model:
        """The region with no steps, zones or sites.

        Those are met through the bounds, so dropping them saves a compile.
        """
        controls = self.region.controls._replace(
            steps=Steps._make([None] * 5), zones=Zones._make([None] * 4)
        )
        bands = {
            g: band for g, band in self.region.bands.items() if g not in ("step", "zone", "site")
        }
        return replace(self.region, bands=bands, controls=controls)

    def from_middle(self) -> "Attempt":
        """Start cold from the middle of the controls' ranges."""
        middle = (self.region.controls.lower + self.region.controls.upper) / 2
        return self._replace(
            x=middle,
            voltage=cold_start(self.region),
            barrier=COLD,
            origin="the middle of the ranges",
        )

    def from_rest(self) -> "Attempt":
        """Start cold from `natural_start`, at the same sites."""
        (x, voltage), sites = natural_start(self.region), self.region.controls.site_controls
        x[sites] = self.x[sites]  # the middle of a range is no valid site
        return self._replace(x=x, voltage=voltage, barrier=COLD, origin="the grid at rest")


class Duals(NamedTuple):
    """The multipliers of a program's rows, with what it takes to tell whose they are."""

    rows: np.ndarray
    region: Model
    #: Which of the region's flows the program covered, and how many it had room for.
    flows: np.ndarray
    n_flows: int


class Refinement(NamedTuple):
    """The result of an attempt: the judged point, the solver's status, and the prices."""

    verdict: Verdict
    status: str
    origin: str
    iterations: int
    kkt_residual: float
    #: The optimum's derivatives in the loads and the controls, from the interior-point method.
    price: Phasor | None = None
    sensitivity: np.ndarray | None = None
    #: The outages' topologies that a screening ended with.
    watched: tuple[int, ...] = ()
    #: The optimum's derivatives in a device at each site, for each of `Model.placed`.
    site_prices: tuple[np.ndarray, ...] = ()
    #: If the attempt gave up: about the least that it could reach. The verdict is then its rival.
    floor: float | None = None
    #: With storage, the relaxation's [periods, units] discharges, as shares of the greatest.
    discharge: np.ndarray | None = None
    duals: Duals | None = None


def attempt_from(model: Model, region: Model, verdict: Verdict, barrier: float = COLD) -> Attempt:
    """Start from a judged point, or from the grid at rest if that has no power flow."""
    attempt = Attempt(model, region, verdict.x, verdict.voltage, barrier)
    return attempt if verdict.has_flow else attempt.from_rest()


def attempt_beside(model: Model, region: Model, near: Refinement, origin: str) -> Attempt:
    """Warm start a neighbour of a refined point, from that point and its watched outages."""
    attempt = attempt_from(model, region, near.verdict, WARM if near.verdict.feasible else COLD)
    return attempt._replace(origin=origin, watched=near.watched)
