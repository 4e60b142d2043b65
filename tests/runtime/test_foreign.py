"""Programs that hold a user's code are kept on disk, and are never stale."""

import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopf
from jaxopf.engine.settings import choose_settings
from jaxopf.runtime import compiler, foreign
from jaxopf.runtime.packing import Packed
from jaxopf.search import registry
from jaxopf.search.algorithm import UserMethod
from jaxopf.search.portfolio import Portfolio
from tests.references import THREE_BUS

X, Y = np.arange(3.0), np.ones(3)


def applied(x, y, *, own):
    return own(x, y)


@pytest.fixture
def afresh(tmp_path, monkeypatch):
    """Call a function as a new process would. Also tell whether that compiled."""
    monkeypatch.setenv("JAXOPF_CACHE", str(tmp_path))
    monkeypatch.setattr(compiler, "_program", compiler._Program)

    def call(own):
        before = set(tmp_path.iterdir())
        program = compiler.compiled(
            applied, jax.devices("cpu")[0], (X, Y), {"own": own}, compiler.Stacking.NONE
        )
        answer = jax.tree.map(lambda part: np.asarray(part).tolist(), program(X, Y))
        is_loaded = not isinstance(program, jax.stages.Compiled)
        is_stored = set(tmp_path.iterdir()) != before
        return answer, "loaded" if is_loaded else "stored" if is_stored else "compiled"

    return call


def test_an_edited_constant_or_helper_gives_new_numbers(afresh):
    def term(price, helper):
        return lambda x, y: price * helper(x)

    assert afresh(term(2.0, jnp.sum)) == (6, "stored")
    assert afresh(term(2.0, jnp.sum)) == (6, "loaded")
    assert afresh(term(np.nextafter(2.0, 1), jnp.sum)) == (3 * np.nextafter(2.0, 1), "stored")
    assert afresh(term(2.0, jnp.max)) == (4, "stored")


@pytest.mark.parametrize("size", [3, 100_000])
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_one_changed_entry_of_a_closed_over_array_gives_new_numbers(afresh, array, size):
    def term(middle):
        table = array(np.where(np.arange(size) == size // 2, middle, 1.0))
        look_up = jax.jit(lambda k: jnp.take(table, k))
        return lambda x, y: look_up(size // 2 * y[0].astype(int))

    found = [afresh(term(middle)) for middle in (5.0, 7.0, 5.0)]
    assert found == [(5, "stored"), (7, "stored"), (5, "loaded")]


def test_a_closed_over_key_gives_its_own_numbers(afresh):
    def term(seed):
        keys = jax.random.split(jax.random.key(seed), 50)
        return lambda x, y: jax.random.key_data(keys[y[0].astype(int)])

    first, second, again = (afresh(term(seed))[0] for seed in (0, 1, 0))
    assert first == again != second


def test_the_same_text_on_another_argument_or_in_another_tree(afresh):
    assert afresh(lambda x, y: {"a": 2 * x})[0] == {"a": [0, 2, 4]}
    assert afresh(lambda x, y: {"a": 2 * y})[0] == {"a": [2, 2, 2]}

    def boxed(label):
        @jax.tree_util.register_pytree_node_class
        class Box(list):
            def tree_flatten(self):
                return self[1:], self[0]

            @classmethod
            def tree_unflatten(cls, label, parts):
                return cls([label, *parts])

        return lambda x, y: Box([label, 3 * x])

    assert afresh(boxed("old")) == (["old", [0, 3, 6]], "stored")
    assert afresh(boxed("new")) == (["new", [0, 3, 6]], "loaded")


def test_a_callback_or_a_reference_stays_out(afresh):
    def calling(factor):
        return lambda x, y: jax.pure_callback(lambda x: factor * np.asarray(x), x, x)

    assert [afresh(calling(k)) for k in (1, 2)] == [([0, k, 2 * k], "compiled") for k in (1, 2)]
    reference = jax.new_ref(jnp.ones(3))
    for own in (calling(1), lambda x, y: x * reference[...]):
        assert foreign.text_digest(jax.jit(lambda *leaves, f=own: f(*leaves)).lower(X, Y)) is None


def test_code_is_told_by_its_type_and_not_by_its_repr():
    @dataclass(frozen=True)
    class Scaled:
        factor: float

    mine = UserMethod(jaxopf.Algorithm("mine", Scaled(1), Scaled(2)))
    model = jaxopf.load(THREE_BUS, terms={"t": lambda state: state.pg_mw[0]})._study.model
    trees = map(jax.tree.structure, (model, Packed.of(model)))
    assert all(map(foreign.has_user_code, [Scaled(1), Portfolio((mine,)), optax.sgd(1), *trees]))
    studies = [jaxopf.load(name)._study for name in ("facts30", "feeder33-sun")]
    methods = [choose_settings(studies[0], name).method for name in registry.NAMES]
    trees = [jax.tree.structure(Packed.of(study.model)) for study in studies]
    assert not foreign.has_user_code((Portfolio(tuple(methods)), trees, "a name at 0x1"))


def test_a_second_process_compiles_no_term_again(tmp_path):
    script = f"""
import jaxopf, numpy
prices = numpy.ones(500)
def paid(state):
    return (prices * state.pg_mw[1]).sum()
problem = jaxopf.load({str(THREE_BUS)!r}, terms={{"paid": paid}})
for price in PRICES:
    prices[250] = price
    print(jaxopf.check(problem, problem.upper).metrics["paid"])
"""

    def run(prices):
        command = [sys.executable, "-c", script.replace("PRICES", prices)]
        output = subprocess.check_output(command, env=os.environ | {"JAXOPF_CACHE": str(tmp_path)})
        return list(map(float, output.split())), len(list(tmp_path.iterdir()))

    (first,), programs = run("[1]")
    assert programs == 1 and run("[501, 1]") == ([pytest.approx(2 * first), first], 2)
