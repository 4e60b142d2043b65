"""Each kind of program on a GPU, against the CPU's answer.

    python -m tests.gpu.checks NAME [gpu|gpu:N|cpu]

`cpu` takes the GPU's form on the CPU. This may import only jaxopf's own dependencies and PYPOWER.
"""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxopf
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import Hardware, select
from tests import derivatives, oracle

ROOT = Path(__file__).parents[2]
#: One of each family. Jaya and the Raos share their code, as the SHADEs do.
SEARCHES = ("rao3", "de", "pso", "ga", "abc", "tlbo", "gwo", "woa", "lshade", "cmaes", "sepcmaes")


def hardware_of(device):
    """A small share of a GPU, since several checks run at once and a batch is to fill two tiles."""
    return Hardware(select(device).devices[:1], memory_bytes=2**28)


def both(device, name, **study):
    return [jaxopf.load(name, device=place, **study) for place in (device, "cpu")]


def candidates(problem, count, spread=1.0):
    shares = 0.5 + spread * np.random.default_rng(0).uniform(-0.5, 0.5, (count, len(problem.names)))
    return problem.lower + shares * (problem.upper - problem.lower)


def assert_same(ours, theirs, names, **tolerances):
    assert np.array_equal(ours.converged, theirs.converged) and np.mean(theirs.converged) > 0.5
    for name in names:
        assert_allclose(getattr(ours, name), getattr(theirs, name), **tolerances, err_msg=name)


def scores(device, name, count=100, spread=1.0, **study):
    gpu, cpu = both(device, name, **study)
    x = candidates(cpu, count, spread)
    x[3, 0] = np.nan
    ours, theirs = gpu.evaluate(x), cpu.evaluate(x)
    assert ours.fitness.devices() == set(device.devices)
    assert_same(ours, theirs, ["objective", "violation"], rtol=1e-6, atol=1e-6)
    on_device = gpu.evaluate(jax.device_put(x, device.devices[0]))
    assert_same(on_device, theirs, ["objective"], rtol=1e-6)


def flows(device, name="ieee118", outages=False):
    case = oracle.read_plain_case(ROOT / "cases" / f"{name}.m")
    count = len(case["branch"]) + 1
    pd_mw = case["bus"][:, 2] * np.random.default_rng(0).uniform(0.9, 1.1, (count, 1))
    inputs = {"pd_mw": pd_mw, "outage": np.arange(count) if outages else None}
    ours, theirs = (jaxopf.power_flows(name, device=place, **inputs) for place in (device, "cpu"))
    assert_same(ours, theirs, ["vm_pu", "va_deg", "qg_mvar", "p_from_mw", "loss_mw"], atol=1e-4)
    case["bus"][:, 2], case["branch"][2, 10] = pd_mw[3], not outages
    assert_allclose(ours.vm_pu[3], oracle.power_flow(case)["bus"][:, 7], atol=1e-7)


def swept(device):
    """The LU's sweeps, which take the dense inverse's place on a large grid."""
    from jaxopf.flow import chord

    chord.MAX_DENSE_BUSES = 0
    os.environ["JAXOPF_CACHE"] = "off"  # its key knows nothing of that
    flows(device, "ieee57")


def gradients(device):
    gpu, cpu = both(device, "ieee30")
    x, step = candidates(cpu, 40, 0.5), 1e-5 * np.eye(len(cpu.names))
    with jax.default_device(device.devices[0]):
        slopes = jax.jit(jax.vmap(jax.grad(lambda x: gpu.evaluate(x).objective)))(x)
    up, down = (np.asarray(cpu.evaluate(x[:, None] + way).objective) for way in (step, -step))
    assert_allclose(slopes, (up - down) / 2e-5, rtol=1e-4, atol=0.05)


def simulation(device):
    gpu, cpu = both(device, "ieee30")
    inputs = derivatives.lanes(cpu, 40)
    assert_same(gpu.simulate(*inputs), cpu.simulate(*inputs), ["objective", "excess"], atol=1e-5)


def risk(device):
    keys = {"load_std": 0.05, "load_correlation": 0.3, "balance": "pmax"}
    ours, theirs = (
        jaxopf.power_flow("ieee30", uncertainty=keys, device=place).risk
        for place in (device, "cpu")
    )
    assert_allclose(ours["any"], theirs["any"], atol=1e-3)
    assert_allclose(ours["bus"]["vm_p05_pu"], theirs["bus"]["vm_p05_pu"], atol=1e-5)


def search(device, algorithm):
    """Last digits differ, and may send a search another way, so only its start must be the same."""
    gpu, cpu = both(device, "ieee30")
    settings = {"algorithm": algorithm, "runs": 4, "generations": 40, "refine": False}
    ours, theirs = (jaxopf.solve(problem, **settings) for problem in (gpu, cpu))
    found, wanted = (each.history["fitness"] for each in (ours, theirs))
    assert_allclose(found[:, 0], wanted[:, 0], rtol=1e-6)
    assert (found[:, -1] < found[:, 0]).all()
    assert_allclose(np.median(found[:, -1]), np.median(wanted[:, -1]), rtol=0.03)
    assert_allclose(ours.objective, jaxopf.check(cpu, ours.x).objective, rtol=1e-7)


def front(device, algorithm):
    settings = {"algorithm": algorithm, "points": 10, "generations": 60, "refine": False}
    ours, theirs = (jaxopf.pareto(p, **settings).table for p in both(device, "ieee30"))
    for term in ("cost", "emission"):
        assert_allclose(ours[term].min(), theirs[term].min(), rtol=0.03)


def refinement(device, name, refine=True, rtol=1e-6, **study):
    settings = {"generations": 0, "runs": 2, "refine": refine}
    ours, theirs = (jaxopf.solve(problem, **settings) for problem in both(device, name, **study))
    assert ours.feasible and ours.status == theirs.status
    assert_allclose(ours.objective, theirs.objective, rtol=rtol)


def stored(device):
    """A second process loads what the first compiled, and traces nothing."""
    problem = jaxopf.load("ieee30", device=device)
    total = float(jnp.sum(problem.evaluate(candidates(problem, 70)).objective))
    if "JAXOPF_FIRST_TOTAL" in os.environ:
        assert not compiler.trace_counts, "The stored programs were compiled again."
        assert_allclose(total, float(os.environ["JAXOPF_FIRST_TOTAL"]), rtol=1e-8)
    else:
        command = [sys.executable, "-m", "tests.gpu.checks", *sys.argv[1:]]
        subprocess.run(command, env=os.environ | {"JAXOPF_FIRST_TOTAL": repr(total)}, check=True)


#: In the order in which they start: if time runs out, it is on the least telling.
CHECKS = {
    "evaluate": partial(scores, name="paper-11", count=1000),
    "power_flows": flows,
    "refiner": partial(refinement, name="ieee30"),
    "search-rao3": partial(search, algorithm="rao3"),
    "stored": stored,
    "gradients": gradients,
    "held-q": partial(scores, name="paper-11", hold_q_limits=True),
    "outages": partial(flows, outages=True),
    "simulate": simulation,
    "risk": risk,
    "secured": partial(scores, name="ieee30", secure=[3, 5]),
    "periods": partial(scores, name="ieee30-day", spread=0.5),
    "devices": partial(scores, name="facts30"),
    "switches": partial(scores, name="feeder33-switches"),
    "large-grids": swept,
    "front-nsga2": partial(front, algorithm="nsga2"),
    "refiner-periods": partial(refinement, name="ieee30-day"),
    "refiner-dense": partial(refinement, name="ieee30", objective="l_index"),
    "refiner-adam": partial(refinement, name="ieee30", refine="adam", rtol=1e-3),
    "front-mopso": partial(front, algorithm="mopso"),
    **{f"search-{name}": partial(search, algorithm=name) for name in SEARCHES[1:]},
}

if __name__ == "__main__":
    CHECKS[sys.argv[1]](hardware_of(sys.argv[2] if sys.argv[2:] else "gpu"))
