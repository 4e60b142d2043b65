"""PYPOWER as an independent judge. Nothing here uses jaxopf."""

import re
import warnings
from pathlib import Path

import numpy as np

with warnings.catch_warnings(action="ignore"):
    from pypower.api import ppoption, runopf, runpf


def read_plain_case(path):
    """Read a case file that holds nothing but plain matrices."""
    text = re.sub(r"%.*", "", Path(path).read_text())
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = (.*);", text)[1])}
    for name, body in re.findall(r"mpc\.(bus|gen|branch|gencost) = \[(.*?)\]", text, re.S):
        case[name] = np.array([row.split() for row in body.split(";") if row.strip()], float)
    case["gen"] = np.pad(case["gen"], [(0, 0), (0, max(0, 21 - case["gen"].shape[1]))])
    return case


def power_flow(case, **options):
    with warnings.catch_warnings(action="ignore"):
        solved, converged = runpf(
            case, ppoption(VERBOSE=0, OUT_ALL=0, **{"PF_TOL": 1e-10} | options)
        )
    assert converged
    return solved


def optimum(case, tolerance=1e-9):
    """PYPOWER fails on a case with no rating at all, so unrated branches get one out of reach."""
    branch = case["branch"].copy()
    branch[branch[:, 5] == 0, 5] = 9900
    tight = {f"PDIPM_{name}TOL": tolerance for name in ("GRAD", "COMP", "COST", "FEAS")}
    with warnings.catch_warnings(action="ignore"):
        solved = runopf(case | {"branch": branch}, ppoption(VERBOSE=0, OUT_ALL=0, **tight))
    assert solved["success"]
    return solved


def voltages(solved):
    return solved["bus"][:, 7] * np.exp(1j * np.deg2rad(solved["bus"][:, 8]))


def worst_excess(solved):
    """The largest excess over a voltage, generator, flow or angle limit, in p.u."""
    base, bus = solved["baseMVA"], solved["bus"][solved["bus"][:, 1] != 4]
    gen, branch = (
        solved["gen"][solved["gen"][:, 7] > 0],
        solved["branch"][solved["branch"][:, 10] > 0],
    )
    voltage = dict(zip(solved["bus"][:, 0], voltages(solved), strict=True))
    angle = np.angle([voltage[start] / voltage[end] for start, end in branch[:, :2]], deg=True)
    flow = np.maximum(
        np.hypot(branch[:, 13], branch[:, 14]), np.hypot(branch[:, 15], branch[:, 16])
    )
    # PYPOWER splits a bus's Q equally where no unit there has a range, so those limits are summed.
    at = np.unique(gen[:, 0], return_inverse=True)[1]
    rigid = (np.bincount(at, gen[:, 3] != gen[:, 4]) == 0)[at]
    for column in (2, 3, 4):
        gen[rigid, column] = np.bincount(at, gen[:, column])[at][rigid]
    excesses = [
        np.maximum(bus[:, 7] - bus[:, 11], bus[:, 12] - bus[:, 7]),
        np.maximum(gen[:, 1] - gen[:, 8], gen[:, 9] - gen[:, 1]) / base,
        np.maximum(gen[:, 2] - gen[:, 3], gen[:, 4] - gen[:, 2]) / base,
        (flow - branch[:, 5])[branch[:, 5] > 0] / base,
        np.deg2rad(np.maximum(angle - branch[:, 12], branch[:, 11] - angle))[
            branch[:, 11:13].any(1)
        ],
    ]
    return float(np.concatenate(excesses).max())


def worst_excess_of_export(path, outage=None):
    case = read_plain_case(path)
    if outage:
        case["branch"][outage - 1, 10] = 0
    return worst_excess(power_flow(case, PF_TOL=1e-8))


def held_law_error(case, setpoints):
    """How far a plain flow at the case's own Vg is from holding Q limits for these setpoints.

    Returns the largest |clip(V_set - V, Q_min - Q, Q_max - Q)| in p.u., and the buses at a limit.
    """
    on = case["gen"][:, 7] > 0
    loose = case | {"gen": case["gen"].copy(), "bus": case["bus"].copy()}
    loose["gen"][:, 3:5] = 1e4, -1e4  # PYPOWER cannot share Q among infinite ranges
    gen = power_flow(loose)["gen"][on]
    buses, at = np.unique(gen[:, 0], return_inverse=True)
    low, high = (np.bincount(at, case["gen"][on, k] - gen[:, 2]) / case["baseMVA"] for k in (4, 3))
    off = np.bincount(at, setpoints[on] - gen[:, 5]) / np.bincount(at)
    return np.abs(np.clip(off, low, high)).max(), buses[np.abs(off) > 1e-6].astype(int).tolist()
