"""A study's plain keys and a point's controls, worked through in PYPOWER.

Nothing here uses jaxopf. It knows the keys that the tests and `bench.combinations` give.
"""

import copy
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

from tests import oracle

#: For each kind of placed device, the keys of `controls` for its sites and sizes, and of its range.
PLACED = {
    "generator": ("dg_bus", "dg_mw", "pg_mw"),
    "compensator": ("svc_bus", "svc_mvar", "range_mvar"),
    "series": ("series_branch", "series_compensation", "compensation"),
    "shifter": ("shifter_branch", "shifter_deg", "shift_deg"),
    "storage": ("storage_bus", "storage_size_mw", "power_mw"),
}
_WAYS = "charge", "discharge"
_FOR_ALL_PERIODS = {"open_branch", "dg_mvar", *(k for keys in PLACED.values() for k in keys[:2])}


class Replay(NamedTuple):
    #: The solved case of each period, and its cost in $.
    flows: list
    costs: np.ndarray
    #: [periods, units] of stored MWh.
    energy: np.ndarray
    #: In MW or MWh, how far each broken ramp or energy limit is passed, by kind, unit and period.
    broken: dict
    terms: dict
    #: Over all limits, the largest excess in p.u.
    excess: float


def replay(case, study, controls):
    """`controls` is of a result's kind. Raises AssertionError if a flow does not converge."""
    case, periods = _stated(case, study), study.get("periods", {})
    hours = periods.get("probability", periods.get("hours", 1))
    hours = np.broadcast_to(hours, len(periods.get("load", [1])))
    counted = hours * periods.get("weight", 1)
    flows, terms, excess = [], [], []
    for t in range(len(hours)):
        now = {
            key: np.asarray(values[t] if periods and key not in _FOR_ALL_PERIODS else values, float)
            for key, values in controls.items()
        }
        now |= _outputs(study, now, t)
        own, fed = _at(case, study, now, t)
        states = [_flow(own, study, fed, outage) for outage in (None, *study.get("secure", ()))]
        flows.append(states[0])
        terms.append(_terms(states[0], study, now, t))
        excess += [*map(oracle.worst_excess, states), *_off_the_rules(own, study, now)]
        for limit in study.get("constraints", {}).values():
            excess += [np.max(limit(_state(state, now))) for state in states]
    energy, broken = _over_time(flows, study, controls, hours)
    totals = {name: counted @ [each[name] for each in terms] for name in terms[0]}
    totals["investment"] = sum(
        np.polyval(keys.get("investment", [0]), np.abs(controls[PLACED[kind][1]])[own]).sum()
        for kind in PLACED
        for keys, own in _groups(study, kind)
    )
    excess += [by / case["baseMVA"] for by in broken.values()]
    costs = counted * [each["cost"] for each in terms]
    return Replay(flows, costs, energy, broken, totals, float(max(excess)))


def _stated(case, study):
    case = copy.deepcopy(case)
    for row, keys in study.get("generator", {}).items():
        if "bus" in keys:
            for name in ("gen", "gencost"):
                case[name] = np.vstack([case[name], case[name][0]])
            case["gen"][-1, 0], case["bus"][_rows(case, keys["bus"]), 1] = keys["bus"], 2
        unit = case["gen"][row - 1]
        if source := keys.get("wind", keys.get("solar")):
            unit[8:10], case["gencost"][row - 1, 4:] = (source["rating_mw"], 0), 0
        unit[[4, 3]] = keys.get("qg_mvar", unit[[4, 3]])
    case["bus"][:, 2:4] *= study.get("loads", {}).get("scale", 1)
    case["branch"][np.array(study.get("outages", []), int) - 1, 10] = 0
    return case


def _rows(case, buses):
    return np.array([case["bus"][:, 0].tolist().index(bus) for bus in np.atleast_1d(buses)], int)


def _groups(study, kind):
    """Each group's keys, and its slice of the lists in `controls`."""
    stated, start = study.get("place", {}).get(kind, []), 0
    for keys in stated if isinstance(stated, list) else [stated]:
        count = keys.get("count") or len(keys.get("buses", keys.get("branches")))
        yield keys, slice(start, start := start + count)


def _sites(study, kind, now):
    """Fixed sites are no controls, so they may be left out."""
    listed, groups = list(now.get(PLACED[kind][0], [])), list(_groups(study, kind))
    if len(listed) < groups[-1][1].stop:
        for keys, own in groups:
            sites = keys.get("buses", keys.get("branches", []))
            if len(sites) == own.stop - own.start:
                listed[own.start : own.start] = sites
    return np.array(listed, float)


def _outputs(study, now, t):
    """What every placed device gives in this period. `controls` lists only what is free."""
    free = {key: list(values) for key, values in now.items()}
    found = {PLACED[kind][0]: _sites(study, kind, now) for kind in study.get("place", {})}

    def add(key, values):
        found[key] = np.append(found.get(key, []), values)

    def given(keys, sizes, key):
        if keys.get("follows") == "free":
            return np.array([free[key].pop(0) for _ in sizes])
        return sizes * (keys["follows"][t] if "follows" in keys else 1)

    for keys, own in _groups(study, "generator"):
        sizes, factor = now["dg_mw"][own], keys.get("power_factor", 1)
        add("dg_output_mw", power := given(keys, sizes, "dg_output_mw"))
        if "qg_mvar" in keys or np.ndim(factor):
            add("dg_mvar", reactive := np.array([free["dg_mvar"].pop(0) for _ in sizes]))
            add("dg_output_mvar", given(keys, reactive, ""))
        else:
            add("dg_mvar", sizes * np.tan(np.arccos(factor)))
            add("dg_output_mvar", power * np.tan(np.arccos(factor)))
    for keys, own in _groups(study, "compensator"):
        add("svc_output_mvar", given(keys, now["svc_mvar"][own], "svc_output_mvar"))
    for keys, own in _groups(study, "storage"):
        has_q, sizes = "qg_mvar" in keys, now["storage_size_mw"][own]
        add("placed_storage_mvar", [has_q and free["placed_storage_mvar"].pop(0) for _ in sizes])
    return found


def _at(case, study, now, t):
    """The case in one period, and the [buses, 2] of P and Q that devices feed in."""
    case, placed = copy.deepcopy(case), study.get("place", {})
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    bus[:, 2:4] *= study.get("periods", {}).get("load", [1])[t]
    gen[:, 1], gen[:, 5] = now["pg_mw"], now["vg_pu"]
    for row, keys in study.get("generator", {}).items():
        if "available" in keys:
            gen[row - 1, 8] *= keys["available"][t]
            gen[row - 1, 9] = gen[row - 1, 8:10].min()
        if "price" in keys:
            case["gencost"][row - 1, -2] = keys["price"][t]
    if taps := study.get("taps"):
        branch[np.subtract(taps["branches"], 1), 8] = now["tap"]
    if compensators := study.get("compensators"):
        bus[_rows(case, compensators["buses"]), 5] += now["shunt_mvar"]
    if "switches" in study:
        branch[:, 10] = ~np.isin(np.arange(len(branch)) + 1, now["open_branch"])
        assert not branch[np.array(study.get("outages", []), int) - 1, 10].any()
    if "series" in placed:
        rows = now["series_branch"].astype(int) - 1
        branch[:, 3] *= 1 - np.bincount(rows, now["series_compensation"], len(branch))
    if "shifter" in placed:
        np.add.at(branch[:, 9], now["shifter_branch"].astype(int) - 1, now["shifter_deg"])
    fed = np.zeros((len(bus), 2))
    for keys, own in _groups(study, "compensator"):
        into = fed[:, 1] if keys.get("model") == "injection" else bus[:, 5]
        into[_rows(case, now["svc_bus"][own])] += now["svc_output_mvar"][own]
    for kind, stem in (("generator", "dg_output"), ("storage", "placed_storage")):
        if kind in placed:
            power = np.column_stack([now[f"{stem}_mw"], now[f"{stem}_mvar"]])
            np.add.at(fed, _rows(case, now[PLACED[kind][0]]), power)
    for k, keys in enumerate(study.get("storage", {}).values()):
        fed[_rows(case, keys["bus"]), 0] += now["storage_mw"][k]
    return case, fed


def _flow(case, study, fed, outage):
    """PYPOWER's loads are constant, so they are set anew until they fit their voltages."""
    case, nominal = copy.deepcopy(case), case["bus"][:, 2:4]
    exponents, drawn = np.array(study.get("loads", {}).get("exponents", [0, 0])), nominal
    if outage:
        case["branch"][outage - 1, 10] = 0
    for _ in range(100):
        case["bus"][:, 2:4] = drawn - fed
        solved = oracle.power_flow(case)
        before, drawn = drawn, nominal * solved["bus"][:, 7:8] ** exponents
        if np.abs(drawn - before).max() < 1e-10 * case["baseMVA"]:
            return solved
    raise AssertionError("The loads do not settle.")


def _state(solved, now):
    gen, branch = solved["gen"], solved["branch"]
    return SimpleNamespace(
        **now | {"pg_mw": gen[:, 1], "qg_mvar": gen[:, 2]},
        vm_pu=solved["bus"][:, 7],
        p_from_mw=branch[:, 13],
    )


def _terms(solved, study, now, t):
    bus, gen = solved["bus"], solved["gen"]
    running, units = np.flatnonzero(gen[:, 7]), study.get("generator", {})
    cost = sum(_cost(gen[k], solved["gencost"][k, 4:], units.get(k + 1, {})) for k in running)
    for keys, own in _groups(study, "generator"):
        cost += np.polyval(keys.get("cost", [0]), now["dg_output_mw"][own]).sum()
    return {
        "cost": cost,
        "loss": solved["branch"][:, [13, 15]].sum(),
        "voltage_deviation": np.abs(bus[~np.isin(bus[:, 0], gen[running, 0]), 7] - 1).sum(),
    } | {name: float(term(_state(solved, now))) for name, term in study.get("terms", {}).items()}


def _cost(unit, polynomial, keys):
    power, rating, start = unit[1], unit[8], unit[9]
    if "wind" in keys or "solar" in keys:
        return _expected_cost(power, rating, keys)
    if fuels := keys.get("fuels"):
        fuel = next((fuel for fuel in fuels if power <= fuel["up_to_mw"]), fuels[-1])
        return np.polyval(fuel["cost"], power)
    valve = keys.get("valve", {"d": 0, "e": 0})
    return np.polyval(polynomial, power) + abs(valve["d"] * np.sin(valve["e"] * (start - power)))


def _expected_cost(power, rating, keys):
    """By quadrature, with the default speeds and irradiances."""
    source = keys.get("wind", keys.get("solar"))
    if "wind" in keys:
        density, corners = stats.weibull_min(2, scale=source["scale"]).pdf, [0, 3, 16, 25, 200]
        corners.append(3 + 13 * power / (rating or 1))
    else:
        density = stats.lognorm(source["sigma"], scale=np.exp(source["mu"])).pdf
        corners = [0, 120, 800, 5e3, 1e5, 800 * power / (rating or 1)]

    def cost(v):
        wind, sun = np.clip((v - 3) / 13, 0, 1) * (v <= 25), v / 800 * np.minimum(v / 120, 1)
        short = power - rating * (wind if "wind" in keys else sun)
        return np.maximum(source["reserve"] * short, -source["penalty"] * short) * density(v)

    pieces = pairwise(sorted(np.clip(corners, 0, None)))
    return source["direct"] * power + sum(
        integrate.fixed_quad(cost, a, b, n=400)[0] for a, b in pieces
    )


def _off_the_rules(case, study, now):
    """Excesses in p.u. over what no power flow sees: ranges, steps, zones, sites and loops."""
    base = case["baseMVA"]

    def outside(values, low, high):
        return np.maximum(low - values, values - high).max()

    def off_step(values, step):
        return np.abs(values - step * np.round(values / step)).max() if step else 0

    if keys := study.get("taps"):
        yield outside(now["tap"], *keys.get("ratio", (0.9, 1.1)))
        yield off_step(now["tap"] - 1, keys.get("step"))
    if keys := study.get("compensators"):
        yield outside(now["shunt_mvar"], *keys["range_mvar"]) / base
        yield off_step(now["shunt_mvar"], keys.get("step_mvar")) / base
    for kind, (sites, sizes, limits) in PLACED.items():
        for keys, own in _groups(study, kind):
            size, at = now[sizes][own], now[sites][own]
            low, high = keys[limits]
            if keys.get("follows") == "free":
                output = now[sizes.replace("_", "_output_")][own]
                yield outside(output, -size * (low < 0), size * (high > 0)) / base
                low, high = max(low, 0), max(-low, high)
            yield outside(size, low, high) / base
            yield off_step(size, keys.get("step_mvar")) / base
            yield (np.abs(size).sum() - keys.get("total", np.inf)) / base
            assert len(set(at)) == len(at)
            assert set(at) <= set(keys.get("buses", keys.get("branches", at)))
            if np.ndim(factors := keys.get("power_factor")):
                most, least = np.tan(np.arccos(factors))[:, None] * size
                yield outside(now["dg_mvar"][own], least, most) / base
            if kind == "storage":
                charge = keys.get("charge_share", 1) * size
                yield outside(now["placed_storage_mw"][own], -charge, size) / base
    for k, keys in enumerate(study.get("storage", {}).values()):
        charge, discharge = (keys.get(f"{way}_mw", keys.get("power_mw")) for way in _WAYS)
        yield outside(now["storage_mw"][k], -charge, discharge) / base
    for row, keys in study.get("generator", {}).items():
        for low, high in keys.get("zones_mw", ()):
            yield -outside(case["gen"][row - 1, 1], low, high) / base
    if "switches" in study:  # its flow converged, so it is connected
        assert case["branch"][:, 10].sum() == np.sum(case["bus"][:, 1] != 3)


def _over_time(flows, study, controls, hours):
    stores = [
        (keys, keys["energy_mwh"], np.array(controls["storage_mw"], float)[:, k])
        for k, keys in enumerate(study.get("storage", {}).values())
    ]
    for keys, own in _groups(study, "storage"):
        sizes, powers = controls["storage_size_mw"], np.array(controls["placed_storage_mw"]).T
        stores += [(keys, sizes[k] * keys["hours"], powers[k]) for k in range(own.start, own.stop)]
    days = [None, *study.get("periods", {}).get("day", [0] * len(flows)), None]
    is_first, is_last = ([days[t + 1] != days[t + k] for t in range(len(flows))] for k in (0, 2))
    excess, energy = {}, np.zeros((len(flows), len(stores)))
    for row, keys in study.get("generator", {}).items():
        for t, flow in enumerate(flows if "ramp_mw_per_hour" in keys else ()):
            before = keys.get("initial_mw") if is_first[t] else flows[t - 1]["gen"][row - 1, 1]
            if before is not None:
                change = abs(flow["gen"][row - 1, 1] - before)
                excess["ramp", row, t + 1] = change - keys["ramp_mw_per_hour"] * hours[t]
    for k, (keys, capacity, power) in enumerate(stores):
        low, high = keys.get("range", (0, 1))
        for t, out in enumerate(power):
            level = keys["initial"] * capacity if is_first[t] else energy[t - 1, k]
            level *= (1 - keys.get("standing_loss", 0)) ** hours[t]
            gain = (
                -out * keys["charge_efficiency"] if out < 0 else -out / keys["discharge_efficiency"]
            )
            energy[t, k] = level = level + hours[t] * gain
            floor = max(low, keys.get("final", keys["initial"])) if is_last[t] else low
            excess["energy", k + 1, t + 1] = max(level - high * capacity, floor * capacity - level)
    tolerance = 1e-6 * flows[0]["baseMVA"]
    return energy, {key: by for key, by in excess.items() if by > tolerance}
