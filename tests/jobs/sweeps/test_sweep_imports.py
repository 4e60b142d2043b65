"""The modules that a user's optimizer imports are part of its work."""

import importlib
import pickle
import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxopf
from jaxopf.engine.settings import choose_settings
from jaxopf.jobs.comparisons.run import _code
from jaxopf.jobs.comparisons.runner import ComparedStudy
from jaxopf.jobs.resumable.imports import sources_of
from tests.jobs.sweeps.test_sweep_resuming import DARK, edit_manifest
from tests.references import THREE_BUS

HELPER = "K = 1\nTABLE = {'k': 1}\ndef f(): return K"
CLASS = "class Walk:\n  k = 1\n  def __call__(self, task): return self.k"
#: A plugin, and its modules. Each 1 in the last of these files becomes a 2.
EDITS = {
    "attribute": ("import own\ndef mine(task): own.f()", {"own": HELPER}),
    "in a function": ("def mine(task):\n  from own import f\n  f()", {"own": HELPER}),
    "a dict": ("from own import TABLE\ndef mine(task): TABLE['k']", {"own": HELPER}),
    "by getattr": ("import own\ndef mine(task): getattr(own, 'f')()", {"own": HELPER}),
    "through another": (
        "from own import g\ndef mine(task): g()",
        {"own": "def g():\n  import own_too\n  own_too.f()", "own_too": HELPER},
    ),
    "in a package": (
        "import own.top\ndef mine(task): own.top.g()",
        {"own/__init__": "", "own/top": "from .low import f as g", "own/low": HELPER},
    ),
    "in a folder": ("def mine(task):\n  import own.low", {"own/low": HELPER}),
    "cached": (
        "from own import g\ndef mine(task): g()",
        {"own": "import functools\n@functools.cache\ndef g(): return 1"},
    ),
    "a setting": (
        "import functools, own\nmine = functools.partial(lambda task, op: op(), op=own.f)",
        {"own": "TABLE = [1]\ndef f(): return TABLE"},
    ),
    "a base class": ("import own\nclass Mine(own.Walk): pass\nmine = Mine()", {"own": CLASS}),
    "an attribute's class": (
        "import own\nclass Mine:\n  def __call__(self, task): self.rule.k\n"
        "mine = Mine(); mine.rule = own.Rule()",
        {"own": "class Rule: k = 1"},
    ),
    "its own class": ("import own\nmine = own.Walk()", {"own": CLASS}),
    "its own dict": ("from own import mine", {"own": "T = {}\nT['k'] = 1\ndef mine(task): T"}),
    "the plugin's class": (f"{CLASS}\nmine = Walk()", {}),
    "the plugin's dict": ("T = dict(k=1)\ndef mine(task): T", {}),
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Write a plugin and its modules, and return its optimizer as a new process would load it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.split(".")[0] in ("own", "own_too")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def load(plugin, modules):
        for name, text in (modules | {"plugin": plugin}).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / f"{name}.py").write_text(text)
        forget()
        return runpy.run_path(str(tmp_path / "plugin.py"))["mine"]

    yield load
    forget()


def sweep(folder, algorithm):
    return jaxopf.sweep(THREE_BUS, folder, scenarios=DARK, algorithm=algorithm)


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_counts_and_a_comment_does_not(kind, project):
    plugin, modules = EDITS[kind]
    first = sources_of(project(plugin, modules))
    remarked = {name: f'"""Words."""\n# more\n{text}' for name, text in modules.items()}
    assert sources_of(project(f"# words\n{plugin}", remarked)) == first
    last = {name: modules[name].replace("1", "2") for name in list(modules)[-1:]}
    assert sources_of(project(plugin.replace("1", "2"), modules | last)) != first


def test_a_rival_may_join_the_file_that_defines_an_optimizer(project):
    own = "import numpy as np\nT = {'k': 1}\ndef mine(task): return np.sum(T['k'])\n"
    more = "import scipy\nU = [2]\ndef rival(task): return scipy, U, T"
    for load in (
        lambda text: project("from own import mine", {"own": text}),
        lambda t: project(t, {}),
    ):
        assert sources_of(load(own)) == sources_of(load(own + more))


def test_what_a_run_changes_does_not_count(project):
    plugin = "import own\ndef mine(task):\n  own.calls += 1\n  own.LOG.append(task)\n  own.g()"
    own = (
        "import time\nAT = time.time()\ncalls = 0\nn = 0\nLOG = []\ndef g():\n  global n\n  n += 1"
    )
    first = sources_of(mine := project(plugin, {"own": own}))
    mine(np.ones(2))
    assert sources_of(mine) == first == sources_of(project(plugin, {"own": own}))


def test_a_loaded_module_counts_as_it_was_loaded(project, tmp_path):
    plugin = "import own\ndef mine(task): own.f()"
    for old, new in (("K = 1", "K = 2"), ("return K", "return -K"), ("'k': 1", "'k': 2")):
        edited = sources_of(project(plugin, {"own": HELPER.replace(old, new)}))
        stale = project(plugin, {"own": HELPER})
        if "'k'" in old:  # a dict may be a run's state, so only its file tells
            sources_of(stale)
        (tmp_path / "own.py").write_text(HELPER.replace(old, new))
        assert sources_of(stale) != edited
    first = sources_of(mine := project(plugin, {"own": HELPER}))
    sys.modules["own"].K = 3
    assert sources_of(mine) != first


def test_a_sweep_is_refused_after_an_edit_and_an_older_one_warns(project, tmp_path):
    plugin, modules = EDITS["attribute"]
    sweep(tmp_path / "out", project(plugin, modules))
    assert sweep(tmp_path / "out", project(plugin, modules)).complete
    with pytest.raises(jaxopf.InputError, match="the module own, which the algorithm 'mine' uses"):
        sweep(tmp_path / "out", project(plugin, {"own": HELPER + " + 1"}))
    edit_manifest(tmp_path / "out", lambda document: document.pop("imports"))
    (tmp_path / "out" / "results" / "part-0000000.parquet").unlink()
    with pytest.warns(UserWarning, match="Cannot verify.*the module own"):
        assert sweep(tmp_path / "out", project(plugin, modules)).complete


def test_code_that_finished_no_row_may_be_mended(project, tmp_path):
    sweep(tmp_path / "out", project("def mine(task): 1 / 0", {}))
    for part in (tmp_path / "out" / "results").iterdir():
        part.unlink()
    for _ in range(2):
        assert sweep(tmp_path / "out", project("def mine(task): task()", {})).complete


def test_an_installed_package_counts_by_its_version(project, tmp_path):
    (info := tmp_path / "other_name-1.dist-info").mkdir()
    (info / "RECORD").write_text("own/__init__.py,,\n")

    def installed(version, text):
        (info / "METADATA").write_text(f"Name: other-name\nVersion: {version}\n")
        return project("import own\ndef mine(task): own.f()", {"own/__init__": text})

    sweep(tmp_path / "out", installed("1.0", HELPER))
    assert sweep(tmp_path / "out", installed("1.0", HELPER + " + 1")).complete
    with pytest.raises(jaxopf.InputError, match=r"package own.*version 1\.0, not version 1\.1"):
        sweep(tmp_path / "out", installed("1.1", HELPER))
    assert sources_of(lambda task: np.sum(task))["numpy"] == f"version {np.__version__}"


def test_the_module_behind_a_terms_callback_counts(project, tmp_path):
    def run(text):
        host = project("import own\ndef mine(p): return own.f() * p", {"own": text})

        def term(s):
            return jax.pure_callback(host, s.pg_mw[0], s.pg_mw[0], vmap_method="sequential")

        jaxopf.sweep(jaxopf.load(THREE_BUS, terms={"t": term}), tmp_path / "out", scenarios=DARK)

    run(HELPER)
    with pytest.raises(jaxopf.InputError, match="the module own, which the term 't' uses"):
        run(HELPER + " + 1")


SENT = """import enum, functools, typing
from dataclasses import dataclass, field
class Size(typing.NamedTuple):
    rows: int = 3
class Kind(enum.Enum):
    ONE = 1
@functools.cache
def steps(n): return n and 1 + steps(n - 1)
@dataclass(frozen=True, order=True, slots=True)
class Walk:
    size: Size = Size()
    log: list = field(default_factory=list)
    def __call__(self, task): return steps(self.size.rows + Size().rows + Kind.ONE.value)
mine = Walk()"""


ON_A_WORKER = """import pickle, sys
whole, by_name = pickle.load(sys.stdin.buffer)
mine = whole.methods["x", 50].algorithm.source
file = mine.__call__.__code__.co_filename
pickle.dump((whole.changed(), mine(0), file, by_name.changed()), sys.stdout.buffer)"""


@pytest.mark.extras
def test_a_worker_takes_code_that_travels_whole_and_checks_the_rest(project, tmp_path):
    from jaxopf.jobs.resumable.sending import _dumps

    def code(optimizer):
        study = jaxopf.load(THREE_BUS)._study
        return _code(ComparedStudy(study, {"x": choose_settings(study, optimizer)}))

    own = "K = 1\ndef mine(task): return K"
    sent = _dumps([code(project(SENT, {})), code(project("from own import mine", {"own": own}))])
    (tmp_path / "own.py").write_text(own.replace("1", "2"))
    printed = subprocess.check_output([sys.executable, "-c", ON_A_WORKER], input=sent, cwd=tmp_path)
    changed = ["the module own, which the algorithm 'x' uses"]
    assert pickle.loads(printed) == ([], 7, str(tmp_path / "plugin.py"), changed)


@pytest.mark.extras
def test_code_that_cannot_travel_is_refused_by_name(project, tmp_path):
    mine = project("import threading\nLOCK = threading.Lock()\ndef mine(task): LOCK", {})
    with pytest.raises(jaxopf.InputError, match=r"Cannot send the algorithm 'mine'.*lock"):
        jaxopf.sweep(THREE_BUS, tmp_path / "out", algorithm=mine, workers=1)
