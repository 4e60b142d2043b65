"""Describe the public interface as flat lines, so that a release's can be stored and compared.

At each release: python -m tests.interface >> tests/data/released_interface.txt, then sort -u it.
"""

import contextlib
import inspect
import io
import json
import tempfile

import typer.main

import jaxopf
from jaxopf.cli.commands import app
from jaxopf.cli.main import run
from tests.references import THREE_BUS


def _parameters(owner, function):
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = f" at {position}" * (p.kind == p.POSITIONAL_OR_KEYWORD)
        default = "" if p.default is p.empty else f" = {p.default!r}"
        yield f"python {owner}({p.name}{default}{place})"


def python_lines():
    public = {name: getattr(jaxopf, name) for name in jaxopf.__all__}
    public |= {f"plot.{name}": getattr(jaxopf.plot, name) for name in jaxopf.plot.__all__}
    for name, item in public.items():
        yield f"python {name}"
        if inspect.isfunction(item) or name in ("Algorithm", "Bounds", "State", "Evaluation"):
            yield from _parameters(name, item)
        if inspect.isclass(item) and issubclass(item, BaseException):
            yield f"python {name} is a {item.__base__.__name__}"
        elif inspect.isclass(item):
            for member in set(dir(item)) - set(dir(tuple)):
                if not member.startswith("_"):
                    yield f"python {name}.{member}"
                    if inspect.isfunction(getattr(item, member)):
                        yield from _parameters(f"{name}.{member}", getattr(item, member))


def flag_lines():
    for name, command in typer.main.get_command(app).commands.items():
        arguments = [p for p in command.params if not p.opts[0].startswith("-")]
        yield from (f"flag {name} argument {k}" for k in range(len(arguments)))
        for option in command.params:
            for flag in option.opts if option not in arguments else ():
                form = "" if option.is_flag else " VALUE..." if option.multiple else " VALUE"
                yield f"flag {name} {flag}{form}{' required' * option.required}"


def _keys(value, path):
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _keys(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _keys(item, path)


def json_lines():
    search = ["--generations", "3", "--runs", "2"]
    contest = ["--algorithms", "rao3", "--evaluations", "200", "--runs", "2"]
    with tempfile.TemporaryDirectory() as folder:
        for command, *options in (
            ["solve", THREE_BUS, *search, "--out", f"{folder}/solve"],
            ["check", THREE_BUS, f"{folder}/solve", "--gen-vm", "0.95:1"],
            ["check", THREE_BUS, f"{folder}/solve", "--claimed", "1", "--enforce-q-limits"],
            ["bound", THREE_BUS],
            ["compare", THREE_BUS, *contest, "--out", f"{folder}/compare"],
            ["flow", THREE_BUS],
            ["headroom", THREE_BUS, "--generation", "all"],
            ["headroom", THREE_BUS, "--scale"],
            ["sweep", THREE_BUS, *search, "--load-scale", "0.9,1", "--out", f"{folder}/sweep"],
            ["pareto", THREE_BUS, *search, "--points", "3"],
            ["cases"],
            ["info"],
        ):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                run([command, *map(str, options), "--json"])
            yield from _keys(json.loads(printed.getvalue()), f"json {command}")


if __name__ == "__main__":
    print(*sorted({*python_lines(), *flag_lines(), *json_lines()}), sep="\n")
