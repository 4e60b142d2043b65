"""Confirm a headroom in PYPOWER: the limits hold up to it, and the one that it names breaks there.

Nothing here uses jaxopf. It knows the keys that `tests.replay` does.
"""

import copy
import re
from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy.optimize import newton

from tests import oracle
from tests.replay import replay

#: In p.u.: what a limit that binds may be passed by, and what two solvers' flows differ by.
_TOLERANCE, _NOISE = 1e-6, 2e-7
_NEED_CONTROLS = ("taps", "compensators", "place", "switches", "storage")


def confirm(found, case, study, controls=None, shares=None):
    """`controls` is of a result's kind, and `shares` is what the added power follows."""
    document = found.to_dict()
    settings, grid = document["settings"], Stressed(case, study, controls)
    start = grid.excesses()
    assert set(map(_key, document["broken"])) == {k for k, e in start.items() if e > _TOLERANCE}
    allowed = {k: _TOLERANCE * (e > -_TOLERANCE) for k, e in start.items() if e <= _TOLERANCE}

    def ends_at(amount, limit, excesses):
        for share in (0.4, 0.8, 0.999 if limit["kind"] == "nose" else 1):
            at = excesses(share * amount)
            assert not {k: at[k] for k in allowed if at[k] > allowed[k] + _NOISE}, (amount, limit)
        if limit["kind"] == "nose":
            return is_lost(excesses, 1.001 * amount)
        key = _key(limit)
        assert at[key] > allowed[key] - _NOISE, (amount, limit, at[key])
        assert excesses(1.001 * amount + 1e-4)[key] > allowed[key], (amount, limit)

    def is_lost(excesses, amount):
        try:
            excesses(amount)
        except AssertionError:
            return
        raise AssertionError(f"PYPOWER has a flow at {amount}, which is past the nose.")

    if settings["adds"] is None:
        ends_at(found.factor - 1, found.limit, grid.excesses)
        is_constant = not grid.exponents.any()  # or the loads do not settle far from the start
        if is_constant:
            grid.excesses(0.9999 * found.nose - 1)
            is_lost(grid.excesses, 1.0001 * found.nose - 1)
        point = found.curve.iloc[20] if is_constant else found.curve.loc[:1.5].iloc[-1]
        factor = point.name
        flows = [flow["bus"] for flow in grid.flows(factor - 1)]
        rows = [list(flows[0][:, 0]).index(int(name.split("_")[1])) for name in point.index[1:]]
        assert min(np.abs(bus[rows, 7] - point.iloc[1:]).max() for bus in flows) < 1e-6
        return
    factor = settings["power_factor"]
    added = np.outer(np.ones(len(grid.base)) if shares is None else shares, [1, 0])
    added[:, 1] = added[:, 0] * np.tan(np.arccos(abs(factor))) * np.sign(factor)
    added *= 1 if settings["adds"] == "generation" else -1
    for own in document["buses"]:
        ends_at(own["mw"], own["limit"], partial(grid.with_added, own["bus"], added))


def _key(limit):
    end = re.search(r"(from|to) end", limit["name"])
    kind = end[1] if end else limit["kind"]
    number = limit["name"] if kind == "user" else int(re.search(r"\d+", limit["name"])[0])
    return kind, number, limit["side"], limit["period"], limit["outage"]


class Stressed:
    def __init__(self, case, study, controls):
        study = study | {"terms": {}}  # which may read devices that are left out
        if controls is None:
            study = {key: own for key, own in study.items() if key not in _NEED_CONTROLS}
            controls = _own_setpoints(case, study)
        self.study, self.base = study, replay(case, study, controls).flows
        self.exponents = np.array(study.get("loads", {}).get("exponents", [0, 0]))
        loads = case["bus"][:, 2:4] * study.get("loads", {}).get("scale", 1)
        self.nominal = [loads * own for own in study.get("periods", {}).get("load", [1])]

    def with_added(self, bus, added, mw):
        at_bus = self.base[0]["bus"][:, :1] == bus
        return self.excesses(0, mw * added[:, None] * at_bus)

    def flows(self, rise, added=None):
        return [self._flow(t, rise, added) for t in range(len(self.base))]

    def excesses(self, rise=0, added=None):
        """Return each side's in p.u., with loads and units scaled and [periods, buses, 2] added."""
        study, flows, found = self.study, self.flows(rise, added), {}
        for t, intact in enumerate(flows):
            for outage in (None, *study.get("secure", ())):
                flow = self._flow(t, rise, added, outage, intact) if outage else intact
                place = (t + 1 if "periods" in study else None), outage
                is_held = study.get("hold_q_limits") and not outage
                for kind, number, value, low, high in _limited(flow, study):
                    if not (kind == "q" and is_held):
                        found[kind, number, "min", *place] = low - value
                        found[kind, number, "max", *place] = value - high
        hours = np.broadcast_to(study.get("periods", {}).get("hours", 1), len(flows))
        days = study.get("periods", {}).get("day", [0] * len(flows))
        later = [t for t in range(1, len(flows)) if days[t] == days[t - 1]]
        for row, keys in study.get("generator", {}).items():
            for t in later if "ramp_mw_per_hour" in keys else ():
                change = flows[t]["gen"][row - 1, 1] - flows[t - 1]["gen"][row - 1, 1]
                for side, sign in (("min", -1), ("max", 1)):
                    over = sign * change - keys["ramp_mw_per_hour"] * hours[t]
                    found["ramp", row, side, t + 1, None] = over / flows[t]["baseMVA"]
        return found

    def _flow(self, t, rise, added, outage=None, intact=None):
        """Set the loads and the held Q anew until they fit the voltages."""
        case, nominal = copy.deepcopy(self.base[t]), self.nominal[t]
        bus, gen = case["bus"], case["gen"]
        fed = nominal * bus[:, 7:8] ** self.exponents - bus[:, 2:4]
        fed += 0 if added is None else added[t]
        gen[:, 1] *= 1 + rise
        if outage:
            case["branch"][outage - 1, 10], gen[:, 5] = 0, intact["gen"][:, 5]
        solve = _holding if self.study.get("hold_q_limits") and not outage else oracle.power_flow
        drawn = (1 + rise) * nominal * bus[:, 7:8] ** self.exponents
        for _ in range(200):
            bus[:, 2:4] = drawn - fed
            solved = solve(case, PF_MAX_IT=30)
            before, drawn = drawn, (1 + rise) * nominal * solved["bus"][:, 7:8] ** self.exponents
            if np.abs(drawn - before).max() < 1e-10 * case["baseMVA"]:
                return solved
        raise AssertionError("The loads do not settle.")


def _own_setpoints(case, study):
    power, voltage = list(case["gen"][:, 1]), list(case["gen"][:, 5])
    for row, keys in study.get("generator", {}).items():
        if "bus" in keys:
            power, voltage = [*power, 0], [*voltage, case["bus"][keys["bus"] - 1, 7]]
        if source := keys.get("wind", keys.get("solar")):
            power[row - 1] = min(power[row - 1], source["rating_mw"])
    periods = len(study.get("periods", {}).get("load", ()))
    setpoints = {"pg_mw": power, "vg_pu": voltage}
    return {key: [own] * periods if periods else own for key, own in setpoints.items()}


def _holding(case, **options):
    """Solve with units that give way at their Q limits, one to a bus. Vg is what they reach."""
    gen, rows = case["gen"], np.searchsorted(case["bus"][:, 0], case["gen"][:, 0])
    side, is_slack = np.zeros(len(gen)), case["bus"][rows, 1] == 3
    for _ in range(100):
        own, limit = copy.deepcopy(case), np.where(side > 0, gen[:, 3], gen[:, 4])
        own["bus"][rows[(side != 0) & ~is_slack], 1], own["gen"][:, 2] = 1, limit

        def over_limit(vg_pu, own=own, limit=limit):
            own["gen"][is_slack, 5] = vg_pu
            return (oracle.power_flow(own, **options)["gen"][is_slack, 2] - limit[is_slack])[0]

        if side[is_slack].any():
            over_limit(newton(over_limit, gen[is_slack, 5][0], tol=1e-11, disp=False))
        solved = oracle.power_flow(own, **options)
        q, vm = solved["gen"][:, 2], solved["bus"][rows, 7]
        over = np.maximum(q - gen[:, 3], gen[:, 4] - q) * (side == 0) / case["baseMVA"]
        wrong = np.maximum(over, side * (vm - gen[:, 5]))
        if wrong[worst := wrong.argmax()] < 1e-9:
            solved["gen"][:, 5] = vm
            return solved
        side[worst] = 0 if side[worst] else np.sign(q[worst] - gen[worst, 3])
    raise AssertionError("The units do not settle.")


def _limited(flow, study):
    """Yield the kind, number, value and two limits of each quantity, in p.u."""
    base, bus, gen = flow["baseMVA"], flow["bus"], flow["gen"]
    angles = dict(bus[:, [0, 8]])
    for own in bus[bus[:, 1] != 4]:
        yield "v", int(own[0]), *own[[7, 12, 11]]
    for row, unit in enumerate(gen, 1):
        if unit[7]:
            yield "p", row, *unit[[1, 9, 8]] / base
            at_bus = gen[(gen[:, 0] == unit[0]) & (gen[:, 7] > 0)]
            yield "q", int(unit[0]), *at_bus[:, [2, 4, 3]].sum(0) / base
        for low, high in study.get("generator", {}).get(row, {}).get("zones_mw", ()):
            yield "zone", row, min(unit[1] - low, high - unit[1]) / base, -np.inf, 0
    for row, line in enumerate(flow["branch"], 1):
        for end, column in (("from", 13), ("to", 15)) if line[10] and line[5] else ():
            yield end, row, np.hypot(*line[column : column + 2]) / base, -np.inf, line[5] / base
        if line[10] and line[11:13].any():
            yield "angle", row, *np.deg2rad([angles[line[0]] - angles[line[1]], *line[11:13]])
    for name, limit in study.get("constraints", {}).items():
        state = SimpleNamespace(vm_pu=bus[:, 7], pg_mw=gen[:, 1], qg_mvar=gen[:, 2])
        for k, value in enumerate(np.ravel(limit(state))):
            yield "user", f"{name}[{k}]", value, -np.inf, 0
