"""A folder resumes only the sweep that began it, and says what it cannot vouch for."""

import json
import os
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxopf
from jaxopf.engine.problem import Problem
from jaxopf.engine.settings import choose_settings
from jaxopf.engine.user_code import fingerprints
from jaxopf.io.sweep_folder import Rows, SweepFolder, stored_manifest
from jaxopf.jobs.resumable.matching import grid_digest
from tests import oracle
from tests.references import DATA, THREE_BUS

PRELUDE = "import functools, jax, jax.numpy as jnp, numpy as np\n"
#: Each defines `term`, and has K where a number changes outside of term's own text.
TERMS = {
    "constant": "C = K\nterm = lambda s: C * s.pg_mw[0]",
    "closure": "term = (lambda c: lambda s: c * s.pg_mw[0])(K)",
    "default": "C = K\ndef term(s, c=C): return c * s.pg_mw[0]",
    "long array": "W = np.ones(5000); W[2500] = K\nterm = lambda s: (W * s.pg_mw[0]).sum()",
    "last digit": "C = 1 + K * 2.0**-52\nterm = lambda s: C * s.pg_mw[0]",
    "index": "term = lambda s: s.pg_mw[K]",
    "power": "term = lambda s: s.pg_mw[0] ** (K + 1)",
    "jitted helper": "W = jnp.array([1.0, K, 3])\nhelp = jax.jit(lambda p: W @ p)\n"
    "term = lambda s: help(s.pg_mw)",
    "branch": "term = lambda s: jax.lax.cond(s.pg_mw[0] > 0, lambda: 0.0, lambda: K * 1.0)",
    "loop": "term = lambda s: jax.lax.fori_loop(0, K, lambda _, p: jax.nn.relu(p), s.pg_mw[0])",
    "key": "KEY = jax.random.key(K)\nterm = lambda s: jax.random.normal(KEY, (3,)) @ s.pg_mw",
    "partial": "term = functools.partial(lambda c, s: c * s.pg_mw[0], K)",
    "object": "class T:\n  def __call__(self, s): return self.c * s.pg_mw[0]\n"
    "term = T(); term.c = K",
    "derivative": "f = jax.custom_jvp(lambda p: p)\nf.defjvps(lambda t, *_: K * 1.5 * t)\n"
    "term = lambda s: f(s.pg_mw[0])",
}
#: No unit runs, so rows need no compile.
DARK = pd.DataFrame({f"available_{unit}": [0] * 5 for unit in (1, 2, 3)})


def defined(source, k):
    exec(PRELUDE + source, names := {"K": k})
    return names


def term_digest(source, k):
    problem = jaxopf.load(THREE_BUS, terms={"mine": defined(source, k)["term"]})
    return fingerprints(problem._study, {})


def sweep(folder, term=None, **options):
    problem = jaxopf.load(THREE_BUS, terms={"mine": term} if term else None)
    return jaxopf.sweep(problem, folder, scenarios=DARK, **options)


def edit_manifest(folder, change):
    document = json.loads((folder / "manifest.json").read_text())
    change(document)
    (folder / "manifest.json").write_text(json.dumps(document))


def as_first_released(document):
    for key in ("fingerprints", "unit_bus_limits", "current_limits", "corrections"):
        del document[key]


def test_a_released_sweep_whose_default_was_adam_resumes_with_it(tmp_path):
    sweep(tmp_path, refine="adam")
    with pytest.raises(jaxopf.InputError, match=r"different sweep.*settings.refine"):
        sweep(tmp_path)
    edit_manifest(tmp_path, as_first_released)
    min((tmp_path / "results").iterdir()).unlink()
    with pytest.warns(UserWarning) as caught:
        assert sweep(tmp_path).complete
    assert any("began with, 'adam'" in str(warning.message) for warning in caught)
    stored = json.loads((tmp_path / "manifest.json").read_text())
    assert stored["specification"]["settings"]["refine"] == "adam"


@pytest.mark.parametrize("kind", TERMS)
def test_a_changed_term_is_a_different_sweep(kind, tmp_path):
    sweep(tmp_path, defined(TERMS[kind], 1)["term"])
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert sweep(tmp_path, defined(TERMS[kind], 1)["term"]).complete
    with pytest.raises(jaxopf.InputError, match=r"different sweep.*the term 'mine'"):
        sweep(tmp_path, defined(TERMS[kind], 2)["term"])


def test_fingerprints_are_the_same_in_another_process():
    program = (
        "import json; from tests.jobs.sweeps.test_sweep_resuming import *\n"
        "print(json.dumps([term_digest(source, 1) for source in reversed(TERMS.values())]))"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program],
        cwd=DATA.parents[1],
        env=os.environ | {"PYTHONHASHSEED": "7"},
    )
    assert json.loads(printed)[::-1] == [term_digest(source, 1) for source in TERMS.values()]


def test_a_plugins_helper_in_another_module_counts(cli, write, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    DARK.to_csv(tmp_path / "dark.csv", index=False)
    plugin = write("mine.py", "import ratings\nconstraints = {'cap': lambda s: ratings.cap(s)}")
    options = "--plugin", plugin, "--scenarios", tmp_path / "dark.csv", "--out", tmp_path / "out"
    for cap, status in ((90, 1), (90, 1), (100, 2)):
        write("ratings.py", f"def cap(s): return s.pg_mw[0] - {cap}")
        finished = cli("sweep", THREE_BUS, *options)
        del sys.modules["ratings"]
        assert finished.status == status
    assert "differs in the constraint 'cap'" in finished.err


def test_a_changed_init_or_optimizer_is_a_different_sweep(tmp_path):
    def step(key, spread, x, fitness, bounds):
        return spread, x + spread * jax.random.normal(key, x.shape)

    def options(spread, rate):
        algorithm = jaxopf.Algorithm("walk", lambda key, x, bounds: spread, step)
        return {"algorithm": algorithm, "refine": optax.adam(rate)}

    sweep(tmp_path, **options(0.1, 1e-2))
    assert sweep(tmp_path, **options(0.1, 1e-2)).complete
    for changed, name in (((0.2, 1e-2), "algorithm 'walk'"), ((0.1, 1e-3), "optimizer")):
        with pytest.raises(jaxopf.InputError, match=f"differs in the {name}[.]"):
            sweep(tmp_path, **options(*changed))


def test_an_optimizer_with_a_line_search_has_a_fingerprint():
    study = jaxopf.load(THREE_BUS)._study
    same, again, other = (
        fingerprints(
            study, {("rao3", 50): choose_settings(study, refine=optax.lbfgs(memory_size=size))}
        )
        for size in (5, 5, 6)
    )
    assert same == again != other


def test_a_global_changed_in_this_process_reaches_a_new_folder(tmp_path):
    names = defined(TERMS["constant"], 1)
    problem = jaxopf.load(THREE_BUS, terms={"mine": names["term"]})
    found = []
    for names["C"] in (1, 2):
        folder = tmp_path / str(names["C"])
        found.append(jaxopf.sweep(problem, folder, generations=0, refine=False).table.mine[0])
    assert found[1] == pytest.approx(2 * found[0])


def test_another_jax_resumes_and_says_what_it_cannot_verify(tmp_path):
    def traced_otherwise(document):
        document["versions"]["jax"] = "0.1"
        document["fingerprints"] = dict.fromkeys(document["fingerprints"], "other")

    def term(state):
        return state.pg_mw[0]

    sweep(tmp_path, term)
    edit_manifest(tmp_path, traced_otherwise)
    with pytest.warns(UserWarning, match=r"Cannot verify.*the term 'mine'.*JAX 0\.1"):
        assert sweep(tmp_path, term).complete
    with pytest.raises(jaxopf.InputError, match=r"differs in functions\.mine"):
        sweep(tmp_path, lambda state: state.pg_mw[1])


def test_a_callback_cannot_be_verified(tmp_path):
    def term(state):
        return jax.pure_callback(np.abs, state.pg_mw[0], state.pg_mw[0], vmap_method="sequential")

    sweep(tmp_path, term)
    with pytest.warns(UserWarning, match="a callback hides"):
        sweep(tmp_path, term)


def test_an_old_folder_resumes_with_what_is_doubtful_in_its_summary(tmp_path):
    case = oracle.read_plain_case(THREE_BUS)
    case["bus"][2, 4] = 5
    problem = jaxopf.load(case, terms={"mine": lambda state: state.pg_mw[0]})
    scenarios = DARK.assign(load_scale=0.5)
    jaxopf.sweep(problem, tmp_path, scenarios=scenarios)
    edit_manifest(tmp_path, as_first_released)
    (tmp_path / "results" / "part-0000001.parquet").unlink()
    with pytest.warns(UserWarning) as caught:
        assert jaxopf.sweep(problem, tmp_path, scenarios=scenarios).complete
    said = " ".join(str(warning.message) for warning in caught)
    for words in ("source text", "unit that is off", "load_scale now", "loss now"):
        assert words in said and words in jaxopf.load_result(tmp_path)._repr_html_()


@pytest.mark.parametrize(("shares", "doubts"), [([1, 0.5], 1), ([1, 0], 0)])
def test_only_part_of_a_wind_unit_puts_old_rows_in_doubt(shares, doubts, tmp_path):
    wind = {"rating_mw": 80, "scale": 9, "direct": 1.6, "reserve": 3, "penalty": 1.5}
    # With the only branch that is left to it out too, a bus is cut off, so rows need no compile.
    problem = jaxopf.load(THREE_BUS, generator={2: {"wind": wind}}, outages=[1])
    options = {"scenarios": pd.DataFrame({"available_2": shares}), "outages": [2]}
    assert set(jaxopf.sweep(problem, tmp_path, **options).table.status) == {"islanded"}
    edit_manifest(tmp_path, lambda document: document["corrections"].remove("renewable_rating"))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert jaxopf.sweep(problem, tmp_path, **options).complete
    assert sum("scales its rating" in str(each.message) for each in caught) == doubts


def test_an_old_folder_that_no_correction_touches_resumes_in_silence(tmp_path):
    shutil.copytree(DATA / "stored" / "v1", tmp_path, dirs_exist_ok=True)
    folder = tmp_path / "sweep"
    before = (folder / "manifest.json").read_bytes()
    options = {"load_scale": "0.8:1:3", "runs": 2, "generations": 3}
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert jaxopf.sweep(tmp_path / "grid.m", folder, **options).complete
    assert (folder / "manifest.json").read_bytes() == before


def test_a_limit_that_only_a_stopped_unit_uncovers_is_part_of_the_sweep(write, tmp_path):
    study = write("study.toml", "case = 'grid.m'\nlimits.gen_vm_pu = [0.9, 1.1]")
    write("grid.m", THREE_BUS.read_text())
    jaxopf.sweep(study, tmp_path / "out", scenarios=DARK)
    write("grid.m", THREE_BUS.read_text() + "mpc.bus(2, 12) = 1.01;\n")
    with pytest.raises(jaxopf.InputError, match="differs in grid"):
        jaxopf.sweep(study, tmp_path / "out", scenarios=DARK)


def test_the_grids_digest_covers_iron_losses_and_tap_ranges():
    grid = jaxopf.load(THREE_BUS)._study.grid
    lossy = replace(grid, end_shunts=np.full((2, 3), 0.1 + 0j))
    ranged = replace(grid, tap_range=np.tile([0.9, 1.1], (3, 1)))
    assert grid_digest(lossy) == grid_digest(lossy.as_matpower())
    assert len(set(map(grid_digest, (grid, lossy, ranged)))) == 3


def test_rated_currents_are_part_of_the_sweep(tmp_path):
    study = jaxopf.load(THREE_BUS)._study
    one, other = (
        Problem(study.varied(replace(study.grid, current_limits=np.full((2, 3), limit))))
        for limit in (200.0, 210.0)
    )
    jaxopf.sweep(one, tmp_path, scenarios=DARK)
    assert jaxopf.sweep(one, tmp_path, scenarios=DARK).complete
    with pytest.raises(jaxopf.InputError, match="differs in grid"):
        jaxopf.sweep(other, tmp_path, scenarios=DARK)


def test_a_released_sweep_resumes_though_its_grid_is_now_read_otherwise(tmp_path):
    def with_another_digest(document):
        document["specification"]["grid"] = "as the first release read it"

    case = oracle.read_plain_case(THREE_BUS)
    case["branch"][0, [8, 11, 12]] = 1, 0.9, 1.1
    for name, source in (("plain", THREE_BUS), ("ranged", case)):
        jaxopf.sweep(source, tmp_path / name, scenarios=DARK)
        edit_manifest(tmp_path / name, as_first_released)
        edit_manifest(tmp_path / name, with_another_digest)
        folder = SweepFolder(tmp_path / name, stored_manifest(tmp_path / name))
        keys = {"scenario": np.arange(4), "run": np.zeros(4, int), "table_row": np.arange(1, 5)}
        folder.write(0, Rows(keys | {"load_mw": np.ones(4), "feasible": np.zeros(4, bool)}, {}))
    with pytest.raises(jaxopf.InputError, match="differs in grid"):
        jaxopf.sweep(THREE_BUS, tmp_path / "plain", scenarios=DARK)
    with pytest.warns(UserWarning) as caught:
        resumed = jaxopf.sweep(case, tmp_path / "ranged", scenarios=DARK)
    assert any("finished rows used this grid" in str(warning.message) for warning in caught)
    assert resumed.table.load_mw.eq(1).tolist() == [True] * 4 + [False]


@pytest.mark.parametrize(
    ("then", "now", "words"),
    [
        ("label,load_scale,{}\na,1,{}", "label,load_scale,{}\na,1,{}\n#2 peak,1,0,0,0", "with #"),
        ("load_scale,{}\n57,{}", "load_scale (%),{}\n57,{}", "percentages"),
    ],
)
def test_a_released_sweep_keeps_its_reading_of_the_table(then, now, words, write, tmp_path):
    tables = [
        write(f"{k}.csv", t.format(",".join(DARK), "0,0,0")) for k, t in enumerate((then, now))
    ]
    first = jaxopf.sweep(THREE_BUS, tmp_path / "out", scenarios=tables[0]).table
    with pytest.raises(jaxopf.InputError, match="different sweep"):
        jaxopf.sweep(THREE_BUS, tmp_path / "out", scenarios=tables[1])
    edit_manifest(tmp_path / "out", as_first_released)
    (tmp_path / "out" / "results" / "part-0000000.parquet").unlink()
    with pytest.warns(UserWarning) as caught:
        assert jaxopf.sweep(THREE_BUS, tmp_path / "out", scenarios=tables[1]).table.equals(first)
    assert any("keeps the reading" in str(w.message) and words in str(w.message) for w in caught)


def test_a_report_lasts_only_until_new_rows_are_written(tmp_path):
    sweep(tmp_path)
    report = jaxopf.write_report(tmp_path)
    sweep(tmp_path)
    assert report.exists()
    (tmp_path / "results" / "part-0000001.parquet").unlink()
    sweep(tmp_path)
    assert not report.exists()
