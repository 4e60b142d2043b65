"""The evaluator of `.m` files. Expected values are what MATLAB's rules give."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxopf.io.cases.matlab import arrays
from jaxopf.io.cases.matlab.interpreter import Interpreter
from jaxopf.io.cases.matlab.lexer import MatlabError
from jaxopf.io.cases.matlab.parser import parse


def value_of(text):
    interpreter = Interpreter()
    interpreter.run(parse(text).statements)
    return interpreter.variables["x"]


PROGRAMS = {
    "x = [50/3 135/sqrt(9) 1e-3 1d-3 -Inf]": [[50 / 3, 45, 1e-3, 1e-3, -np.inf]],
    "x = [1 -2]": [[1, -2]],
    "x = [1 - 2]": [[-1]],
    "x = [1-2]": [[-1]],
    "x = [1 , - 2, 3 +4, 5 + 6]": [[1, -2, 3, 4, 11]],
    "a = 2; x = [a (3) a(1) -a' a']": [[2, 3, 2, -2, 2]],
    "x = [-2^2 2^-1 2^3^2 1./4 -(1+1)*3]": [[-4, 0.5, 64, 0.25, -6]],
    "x = [1 2 ...  more\n 3; 4, 5, 6,\n\n % note\n 7 8 9]": [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
    "x = [1 2\n%{\n9 9\n%{\n8\n%}\n7\n%}\n3 4]": [[1, 2], [3, 4]],
    "x = [1 2] %{ not a block\n": [[1, 2]],
    "x = 1:2:6": [[1, 3, 5]],
    "x = [1 2; 3 4]'; x(:, end) = x(:, 1) * 10": [[1, 10], [2, 20]],
    "x = [1 2; 3 4]; x(end+1, :) = [5 6]; x(1, :) = []": [[3, 4], [5, 6]],
    "x = [1 5; 7 2]; x(x > 4) = 0": [[1, 0], [0, 2]],
    "x = [1 5; 7 2]; x(x(:, 1) == 7 & ~isinf(x(:, 2)), 2) = 9": [[1, 5], [7, 9]],
    "a = [1 2; 3 4]; x = a(find(a >= 2))'": [[3, 2, 4]],
    "a = [1 2]; x = a; a(1) = 9": [[1, 2]],
    "x = [1 2; 3 4] * [1; 1]": [[3], [7]],
    "x = [zeros(1, 2) ones(1); repmat([1 2 3], 1, 1)]": [[0, 0, 1], [1, 2, 3]],
    "a = [1 2 3; 4 5 6]; [r, c] = size(a); x = [r c sum(a(:)) max(a) round(-2.5)]": [
        [2, 3, 21, 4, 5, 6, -3]
    ],
    "k = 0; if k, x = 1; elseif k + 1, x = 2; else, x = 3; end": [[2]],
    "x = 1; if 0\n x = unknown(1);\nend\nreturn\nx = 2": [[1]],
    "define_constants; x = [PD BR_X ANGMIN PF PC1 MU_PMAX COST]": [[3, 4, 12, 14, 11, 22, 5]],
    "[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, x] = idx_brch": [[14]],
    "x = [mod(-1, 3) rem(-1, 3) mod(5, 0) ismember([2 7], [1 2 3])]": [[2, -1, 5, 1, 0]],
    "x = []; for k = 1:3, x(end+1) = k^2; end": [[1, 4, 9]],
    "for (r = 1:2)\n for c = 1:r; x(r, c) = 10*r + c; end, endfor": [[11, 0], [21, 22]],
    "a = [1 2; 3 4]; x = []; for c = a, a(1, 2) = 9; x = [x; c]; end": [[1], [3], [2], [4]],
    "x = 0; for k = 1:9, if k == 2, continue, elseif k > 4, break, end, x = x + k; end": [[8]],
    "x = 0; for a = 1:3, for b = 1:3, break, end, x = x + a*b; end": [[6]],
    "x = 0; for k = 1:3, x = x + k; k = 10; end": [[6]],
    "x = 1; for k = 3:1, x = 2; end": [[1]],
    "x = 1; while x < 100, x = 3*x; end": [[243]],
    "for x = 1:5, while 1, return, end, end, x = 9": [[1]],
    "clear all; close all, clc\nformat long g % digits\nwarning off\ntic; x = 1; t = toc;": [[1]],
    "global x y; x = 2; disp(['x is ' num2str(x)]); fprintf('%d;\\n', x), x, [x x+1], 2*x": [[2]],
    "warning('off', 'all'); grid = 2; grid(2) = 3; x = grid; save out.mat x": [[2, 3]],
    "switch 2, case 1, x = 1; case {3, 2}, x = 2; otherwise, x = 3; end": [[2]],
    "switch ('b')\n% none\ncase 'a'\nx = 1;\ncase 98\nx = 2;\notherwise\nx = 3;\nend": [[3]],
    "x = 0; for k = 1:5, switch k, case 3, break, endswitch, x = k; end": [[2]],
    "function data\nx = 1;\nend": [[1]],
    "function data(a, b), x = 1;": [[1]],
    "function [] = data()\nx = 1;": [[1]],
}


@pytest.mark.parametrize("text", PROGRAMS)
def test_evaluates_as_matlab(text):
    np.testing.assert_allclose(value_of(text), PROGRAMS[text], rtol=1e-15)


@pytest.mark.parametrize(
    ("command", "left"),
    [
        ("clear", ""),
        ("clear all", ""),
        ("clear variables", ""),
        ("clearvars", ""),
        ("clear a", "ab b"),
        ("clear a  b % both", "ab"),
        ("clear a ...\n b", "ab"),
        ("clear('a', 'b')", "ab"),
        ("clear a*", "b"),
        ("clear other functions", "a ab b"),
        ("clear global", "a ab"),
        ("clearvars -except a*", "a ab"),
    ],
)
def test_clear_removes_what_it_names(command, left):
    interpreter = Interpreter()
    interpreter.run(parse(f"global b; a = 1; ab = 2; b = 3; {command}").statements)
    assert list(interpreter.variables) == left.split()


@given(st.integers(-5, 5), st.integers(-3, 3).filter(bool), st.integers(-9, 9), st.integers(-9, 9))
def test_a_loop_sums_as_python_does(start, step, stop, skipped):
    text = f"x = 0; for k = {start}:{step}:{stop}, if k == {skipped}, continue, end, x = x + k; end"
    values = range(start, stop + np.sign(step), step)
    assert value_of(text) == sum(k for k in values if k != skipped)


WORDS = "for while if else end break function clear global disp x k 1 = : , ; ( ) [ ] { } ' ~ - @"


@given(st.lists(st.sampled_from([*WORDS.split(), "\n", "x = 1;", "for k = 1:2,"]), max_size=12))
def test_any_words_evaluate_or_are_refused_with_a_line(words):
    try:
        Interpreter().run(parse(" ".join(words)).statements)
    except MatlabError as error:
        assert error.line > 0


def test_text_keeps_its_punctuation():
    assert value_of("""x = {'a;b % c'; 'it''s', "d" }""") == ["a;b % c", "it's", "d"]


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch pwned')",
        "x = eval('1')",
        "x = loadcase('case9')",
        "for k = 1:3",
        "break",
        "halve_loads",
        "load other.mat",
        "run other",
        "disp(evalc('a = 2'))",
        "clear -regexp ^a",
        "clear a; x = a",
        "global g; if g, x = 1; end",
        "switch a\nx = 1\nend",
        "case 1",
        "switch [1 2], case 1, end",
        "while 1\nend",
        "x = @sin",
        "!ls",
        "x = [1 2; 3]",
        "x = [1 2",
        "x = 'open",
        "x = 1.2.3",
        "x = 3i",
        "x = [1 2]; x(3, 1)",
        "y = 1; x = y(2)",
        "y = 1; x = y(0)",
        "x = [1 2] / [1 2]",
        "if 1",
    ],
)
def test_anything_else_is_refused_with_its_line(statement, monkeypatch):
    monkeypatch.setattr(arrays, "MAX_LOOP_STEPS", 1000)
    with pytest.raises(MatlabError) as refusal:
        value_of(f"a = 1;\n\n{statement}")
    assert refusal.value.line == 3


@pytest.mark.parametrize(
    "text",
    [
        "x = zeros(1e9)",
        "x = 1:1e12",
        "x = 1:Inf",
        "x = ones(0, 1e12)",
        "x(1e9, 1e9) = 1",
        "x{1e7} = 1",
        "x = repmat(1:9, 1e5, 1e5)",
        "a = 1:1e6; x = a' + a",
        "a = ones(1, 1e6); x = a(a, a)",
        "x = ones(4000); x = x * x",
        "x = 1;" + "x = [x x];" * 60,
        "x = 'a';" + "x = [x x];" * 60,
        "x = {1};" + "x = {x x};" * 60,
        "x = " + "(" * 500 + "1" + ")" * 500,
        "x = " + "-" * 500 + "1",
        "for k = 1:1e7, end",
        "while 1, x = zeros(1000); end",
        "x = 1; while 1, x = [x x]; end",
        "for k = 1, " * 500,
    ],
    ids=lambda text: text[:30],
)
def test_size_limits_refuse_before_allocating(text):
    with pytest.raises(MatlabError, match=r"limit|past the end"):
        value_of(text)


def test_a_long_sum_does_not_nest():
    assert value_of("x = " + "+".join(["1"] * 5000)) == 5000
