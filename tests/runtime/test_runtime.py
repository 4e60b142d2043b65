"""Compiling once, the cache, threads, and the path that a GPU takes."""

import inspect
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax import export

import jaxopf
from jaxopf.algebra.ldl.pattern import pattern
from jaxopf.engine import kernels, searching
from jaxopf.engine.settings import choose_settings
from jaxopf.model.controls import repair
from jaxopf.model.tiling import Tiling
from jaxopf.model.verdict import cold_start
from jaxopf.optimum.kernels import advance_interior_point, begin_interior_point
from jaxopf.optimum.sparse.program import is_local
from jaxopf.runtime import compiler
from jaxopf.runtime.hardware import Hardware
from tests import oracle
from tests.compiling import unoptimized
from tests.references import ROOT, THREE_BUS, WIDE


def test_data_changes_compile_nothing():
    jaxopf.solve(THREE_BUS, generations=5)
    programs = compiler._program.cache_info().misses, compiler.trace_counts.total()
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][:, 2] *= 0.9
    case["branch"][0, 5] = 0
    problem = jaxopf.load(
        case,
        objective="3*cost",
        limits={"gen_vm_pu": [0.97, 1.03]},
        outages=[3],
        search={"ranking": "feasibility"},
    )
    assert jaxopf.solve(problem, generations=70, seed=5, runs=3).feasible
    assert (compiler._program.cache_info().misses, compiler.trace_counts.total()) == programs


def test_a_second_process_traces_nothing_unless_the_cache_is_off_or_damaged(tmp_path):
    script = (
        "import jaxopf; from jaxopf.runtime.compiler import trace_counts;"
        f"p = jaxopf.load({str(THREE_BUS)!r}); print(jaxopf.check(p, p.upper).objective, "
        "trace_counts.total())"
    )

    def traces(cache):
        output = subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"JAXOPF_CACHE": str(cache)}
        )
        return float(output.split()[0]), int(output.split()[1])

    value, first = traces(tmp_path)
    assert first == 1 and traces(tmp_path) == (value, 0) and traces("off") == (value, 1)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9] + b"corrupted")
    assert traces(tmp_path) == (value, 1)


def test_the_cache_follows_what_was_imported_and_configured(tmp_path):
    shutil.copytree(ROOT / "jaxopf", tmp_path / "jaxopf")
    (tmp_path / "cases").mkdir()
    terms = tmp_path / "jaxopf" / Path(inspect.getfile(repair)).relative_to(ROOT / "jaxopf")
    upgrade = f"open({str(terms)!r}, 'a').write('repair = lambda controls, x: x + 1\\n')"

    def run(before="", after=""):
        script = f"""{before}
import jaxopf, numpy
from jaxopf.runtime import compiler, hardware
from {repair.__module__} import repair
controls = jaxopf.load({str(THREE_BUS)!r})._study.model.controls
{after}
work = lambda lane, x: lane.call(repair, controls, x)
x = hardware.select("cpu").spread(work, [numpy.zeros((1, 5))])[0]
print(x[0, 0], compiler.trace_counts.total())"""
        environment = os.environ | {"JAXOPF_CACHE": str(tmp_path / "cache")}
        del environment["JAX_ENABLE_X64"]
        command = [sys.executable, "-c", script]
        return subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).split()

    assert run() == ["0.1", "1"]
    as_a_worker = "import os; os.environ['JAX_PLATFORMS'] = 'cpu'; import jax"
    assert run(before=as_a_worker) == ["0.1", "0"]
    option = "import jax; jax.config.update('jax_default_matmul_precision', 'highest')"
    assert run(after=option) == ["0.1", "1"]
    assert run(after=upgrade) == ["0.1", "1"]
    assert run() == ["1.0", "1"]


def test_the_number_of_threads_changes_no_result(monkeypatch):
    found = []
    for threads in ("1", "3"):
        monkeypatch.setenv("JAXOPF_THREADS", threads)
        found.append(jaxopf.solve(THREE_BUS, runs=5, generations=20).runs)
    assert found[0].equals(found[1])


@unoptimized
def test_the_gpus_batching_gives_the_cpus_results():
    narrow, wide = (jaxopf.load(THREE_BUS, secure="all", device=device) for device in ("cpu", WIDE))
    assert wide.evaluate(np.tile(wide.upper, (300, 1))).fitness.committed
    x = np.random.default_rng(0).uniform(narrow.lower, narrow.upper, (300, 5))
    alone = [jaxopf.check(narrow, candidate).objective for candidate in x[::30]]
    np.testing.assert_allclose(wide.evaluate(x).objective[::30], alone, rtol=1e-7)
    ours, theirs = (jaxopf.solve(problem, runs=3, generations=12) for problem in (narrow, wide))
    np.testing.assert_allclose(theirs.history["fitness"], ours.history["fitness"], rtol=1e-7)
    np.testing.assert_allclose(theirs.runs.objective, ours.runs.objective, rtol=1e-8)


def test_batch_width_follows_device_memory():
    assert [Hardware((), 2**k).width(2**20, most=1000) for k in (10, 28, 40)] == [1, 128, 1024]


def test_search_and_refinement_lower_for_cuda_with_no_host_call():
    study = jaxopf.load("paper-3", secure=[1])._study
    model, tiling = study.model.for_batches(wide=True), Tiling(4096, wide=True)
    settings = choose_settings(study)
    begin = partial(kernels.begin_search, method=settings.method, by_epsilon=False)
    run = jax.eval_shape(begin, model.controls, searching.start_of(settings, 0))
    search = partial(kernels.advance_search, method=settings.method, tiling=tiling)
    cases = [(search, (model, run, np.int32(8)))]
    for each in (
        study.model,
        study.weighted({"cost": 1.0}).model,
    ):  # a dense step, and a sparse one
        network = each.network
        blocks = pattern(network.n_buses, network.from_bus, network.to_bus, wide=True)
        fixed = each, blocks if is_local(each) else None
        start = each.controls.lower, cold_start(each), np.float64(1), np.int32(200)
        iterate = jax.eval_shape(begin_interior_point, *fixed, *start)
        cases.append((advance_interior_point, (*fixed, iterate, np.int32(8))))
    counts = []
    for kernel, arguments in cases:
        leaves, tree = jax.tree.flatten(arguments)
        flat = jax.jit(
            jax.vmap(
                lambda *leaves, k=kernel, t=tree: jax.tree.leaves(k(*jax.tree.unflatten(t, leaves)))
            )
        )
        shapes = [jax.ShapeDtypeStruct((4, *leaf.shape), leaf.dtype) for leaf in leaves]
        text = export.export(flat, platforms=["cuda"])(*shapes).mlir_module()
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert "callback" not in text and "xla_cpu" not in text
        assert all("HIGHEST" in line for line in products)
        counts.append(len(products))
    assert all(counts[:2])
