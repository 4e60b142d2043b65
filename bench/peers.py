"""Other power flow solvers on a batch of generator setpoints.

Each peer is built once, outside the timing, and then maps [candidates, generators] arrays of MW
and p.u. voltage to [candidates, buses] complex voltages. All start warm, from the solved case.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tests import oracle

Solver = Callable[[np.ndarray, np.ndarray], np.ndarray]
TOLERANCE_PU, MAX_ITERATIONS = 1e-8, 40


def solved_case(result: Any) -> dict[str, Any]:
    """Return a result's exported case, with buses numbered from 0."""
    with tempfile.TemporaryDirectory() as folder:
        result.export(path := Path(folder) / "solved.m")
        case = oracle.read_plain_case(path)
    row_of = np.vectorize({number: row for row, number in enumerate(case["bus"][:, 0])}.get)
    for table, columns in (("gen", [0]), ("branch", [0, 1]), ("bus", [0])):
        case[table][:, columns] = row_of(case[table][:, columns])
    case["bus"][:, 9] = 100  # one voltage level, so that converters keep p.u. values as they are
    return case


def admittance(case: dict[str, Any]) -> Any:
    from pypower.api import makeYbus

    return makeYbus(case["baseMVA"], case["bus"], case["branch"])[0].tocsr()


def cost(case: dict[str, Any], pg_mw: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    """The generation cost that a peer's voltages imply, to compare with jaxopf's objective."""
    slack_bus = int(np.flatnonzero(case["bus"][:, 1] == 3)[0])
    current = (admittance(case)[[slack_bus]] @ voltage.T)[0]
    pg_mw, at_slack = pg_mw[: len(voltage)].copy(), case["gen"][:, 0] == slack_bus
    needed = (voltage[:, slack_bus] * current.conj()).real * case["baseMVA"] + case["bus"][
        slack_bus, 2
    ]
    pg_mw[:, at_slack.argmax()] += needed - pg_mw[:, at_slack].sum(1)
    return sum(
        np.polyval(row[4:], power) for row, power in zip(case["gencost"], pg_mw.T, strict=True)
    )


def _lightsim_batch(case: dict[str, Any], kind: str, algorithm: str = "NR_KLU") -> tuple[Any, Any]:
    from lightsim2grid import lightsim2grid_cpp
    from lightsim2grid.network import init_from_matpower

    grid = init_from_matpower({key: case[key] for key in ("baseMVA", "bus", "gen", "branch")})
    grid.change_algorithm(getattr(lightsim2grid_cpp.AlgorithmType, algorithm))
    batch = getattr(lightsim2grid_cpp, kind)(grid)
    batch.change_algorithm(getattr(lightsim2grid_cpp.AlgorithmType, algorithm))
    return grid, batch


def _lightsim_voltages(case: dict[str, Any], batch: Any, start: np.ndarray) -> np.ndarray:
    batch.compute(start, MAX_ITERATIONS, TOLERANCE_PU * case["baseMVA"])  # its tolerance is in MVA
    return np.asarray(batch.get_voltages())[:, : len(case["bus"])]


def lightsim_loads(case: dict[str, Any]) -> Solver:
    """From [candidates, buses] loads in MW and MVAr."""
    (grid, sweep), start = _lightsim_batch(case, "InjectionSweepCPP"), oracle.voltages(case)
    buses = [load.bus_id for load in grid.get_loads()]

    def solve(pd_mw: np.ndarray, qd_mvar: np.ndarray) -> np.ndarray:
        sweep.modify_load_p(np.ascontiguousarray(pd_mw[:, buses]))
        sweep.modify_load_q(np.ascontiguousarray(qd_mvar[:, buses]))
        return _lightsim_voltages(case, sweep, start)

    return solve


def lightsim_samples(case: dict[str, Any]) -> Callable[..., np.ndarray]:
    """From each sample's loads and units' P, and the units' voltages."""
    (grid, sweep), start = _lightsim_batch(case, "InjectionSweepCPP"), oracle.voltages(case)
    buses = [load.bus_id for load in grid.get_loads()]

    def solve(*given: np.ndarray) -> np.ndarray:
        pd_mw, qd_mvar, pg_mw, vg_pu = given
        sweep.modify_load_p(np.ascontiguousarray(pd_mw[:, buses]))
        sweep.modify_load_q(np.ascontiguousarray(qd_mvar[:, buses]))
        sweep.modify_gen_p(pg_mw)
        sweep.modify_gen_v(np.tile(vg_pu, (len(pg_mw), 1)))
        return _lightsim_voltages(case, sweep, start)

    return solve


def lightsim_gradient(
    case: dict[str, Any], pd_mw: np.ndarray, qd_mvar: np.ndarray
) -> tuple[list[int], Callable[[], tuple[np.ndarray, ...]]]:
    """Return its loads' buses, and what differentiates the sum of squared voltages in them."""
    import torch
    from lightsim2grid.differentiable import BatchCPUPowerFlow

    torch.set_num_threads(1)
    grid, _ = _lightsim_batch(case, "InjectionSweepCPP")
    buses, start = [load.bus_id for load in grid.get_loads()], oracle.voltages(case)
    flow = BatchCPUPowerFlow.init_from_grid(grid, tol=TOLERANCE_PU * case["baseMVA"], v_init=start)
    loads = [torch.tensor(part[:, buses].copy(), requires_grad=True) for part in (pd_mw, qd_mvar)]

    def gradient() -> tuple[np.ndarray, ...]:
        total = torch.view_as_real(flow(*loads)).square().sum()
        return tuple(part.numpy() for part in torch.autograd.grad(total, loads))

    return buses, gradient


def lightsim_outages(case: dict[str, Any]) -> Callable[[], np.ndarray]:
    """Its contingency analysis of every branch, in the case's row order."""
    (_, analysis), start = _lightsim_batch(case, "ContingencyAnalysisCPP"), oracle.voltages(case)
    analysis.add_all_n1()
    is_transformer = case["branch"][:, 8:10].any(1)  # it numbers these after the lines
    place = np.argsort(np.argsort(is_transformer, kind="stable"))
    return lambda: _lightsim_voltages(case, analysis, start)[place]


def lightsim(
    case: dict[str, Any],
    algorithm: str = "NR_KLU",
    policy: int = 0,
    every: int = 4,
    threads: int = 1,
) -> Solver:
    (_, sweep), start = _lightsim_batch(case, "InjectionSweepCPP", algorithm), oracle.voltages(case)
    sweep.nb_thread = threads
    if algorithm.startswith("NR"):
        config = sweep.get_algo_config()
        config.int_params = [config.int_params[0], policy, config.int_params[2], every]
        sweep.set_algo_config(config)

    def solve(pg_mw: np.ndarray, vg_pu: np.ndarray) -> np.ndarray:
        sweep.modify_gen_p(pg_mw)
        sweep.modify_gen_v(vg_pu)
        return _lightsim_voltages(case, sweep, start)

    return solve


#: Every algorithm and refactorisation policy that lightsim2grid offers with KLU.
LIGHTSIM_SETTINGS = {
    "NR_KLU": ("NR_KLU",),
    "NRSing_KLU": ("NRSing_KLU",),
    "NRSing_KLU, refactor every 2": ("NRSing_KLU", 1, 2),
    "NRSing_KLU, refactor every 4": ("NRSing_KLU", 1, 4),
    "NRSing_KLU, chord": ("NRSing_KLU", 2),
    "FDPF_XB_KLU": ("FDPF_XB_KLU",),
    "FDPF_BX_KLU": ("FDPF_BX_KLU",),
}


def p3s(case: dict[str, Any]) -> Solver:
    from p3s.nr_klu import Solver as Klu

    y, kind, gen_bus = admittance(case), case["bus"][:, 1], case["gen"][:, 0].astype(int)
    y.sort_indices()
    solver = Klu(y.indptr, y.indices, y.data, np.flatnonzero(kind == 2), np.flatnonzero(kind == 1))
    load, start = (
        (case["bus"][:, 2] + 1j * case["bus"][:, 3]) / case["baseMVA"],
        oracle.voltages(case),
    )

    def solve(pg_mw: np.ndarray, vg_pu: np.ndarray) -> np.ndarray:
        power, voltage = (np.repeat(column[:, None], len(pg_mw), 1) for column in (-load, start))
        power[gen_bus] += pg_mw.T / case["baseMVA"]
        voltage[gen_bus] = vg_pu.T * (start / np.abs(start))[gen_bus, None]
        return solver.solve_batch(power, voltage, MAX_ITERATIONS, TOLERANCE_PU, 1, False)["V"].T

    return solve


def pypower(case: dict[str, Any]) -> Solver:
    def one(pg_mw: np.ndarray, vg_pu: np.ndarray) -> np.ndarray:
        gen = case["gen"].copy()
        gen[:, 1], gen[:, 5] = pg_mw, vg_pu
        options = oracle.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=TOLERANCE_PU)
        solved, converged = oracle.runpf(case | {"gen": gen}, options)
        return oracle.voltages(solved) * converged

    return lambda pg_mw, vg_pu: np.array(list(map(one, pg_mw, vg_pu)))


def pandapower(case: dict[str, Any]) -> Solver:
    import pandapower as pp
    from pandapower.converter.pypower import from_ppc

    net = from_ppc({key: case[key] for key in ("version", "baseMVA", "bus", "gen", "branch")})
    unit_at = {int(bus): row for row, bus in enumerate(case["gen"][:, 0])}
    units, slacks = ([unit_at[bus] for bus in table.bus] for table in (net.gen, net.ext_grid))
    start = {"init_vm_pu": case["bus"][:, 7], "init_va_degree": case["bus"][:, 8]}

    def one(pg_mw: np.ndarray, vg_pu: np.ndarray) -> np.ndarray:
        net.gen["p_mw"], net.gen["vm_pu"], net.ext_grid["vm_pu"] = (
            pg_mw[units],
            vg_pu[units],
            vg_pu[slacks],
        )
        try:
            pp.runpp(
                net, trafo_model="pi", tolerance_mva=TOLERANCE_PU, lightsim2grid=False, **start
            )
        except pp.LoadflowNotConverged:
            return np.zeros(len(net.bus))
        return np.asarray(net.res_bus.vm_pu * np.exp(1j * np.deg2rad(net.res_bus.va_degree)))

    return lambda pg_mw, vg_pu: np.array(list(map(one, pg_mw, vg_pu)))
