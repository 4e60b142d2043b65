"""Which modules the user's code reaches, what a folder records of them, and how records differ."""

import ast
import inspect
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, partial
from itertools import islice, pairwise
from numbers import Number
from types import FunctionType, MethodType, ModuleType
from typing import Any

from jaxopf.engine.user_code import PARTIAL, Methods, instructions, wording
from jaxopf.jobs.resumable import modules
from jaxopf.jobs.resumable.modules import VERSION
from jaxopf.search.algorithm import Algorithm
from jaxopf.search.plain.task import Optimizer
from jaxopf.study.definition import Study

#: Stands for a plugin, a script or a notebook, which no other code can import.
OWN_FILE = "(own file)"
_SCALAR = Number | str | bytes | None
#: A longer list or dict is data, and is not searched for functions.
_MOST_ITEMS = 1000
#: A worker's versions of these may differ from the client's, as for the built-in algorithms.
_OUR_OWN_NEEDS = {"jax", "jaxlib", "numpy", "scipy"}


# Find the statements of a file that define some of its names.


def defining(tree: ast.Module, names: Iterable[str]) -> list[ast.stmt]:
    """Return the top-level statements that these names rest on.

    The file that defines an optimizer may also define its rivals, or call `compare`, so not all of
    it may count.
    """
    statements = [(statement, _bound(statement)) for statement in _top_level(tree)]
    wanted, chosen = set(names), set[int]()
    while new := {k for k, (_, bound) in enumerate(statements) if bound & wanted} - chosen:
        chosen |= new
        for k in new:
            wanted |= _read(statements[k][0])
    return [statements[k][0] for k in sorted(chosen)]


def _top_level(node: ast.AST) -> Iterator[ast.stmt]:
    """Yield top-level statements, also under `if` or `try`, with one import for each name."""
    for child in ast.iter_child_nodes(node):
        match child:
            case ast.Import(aliases):
                yield from (ast.Import([alias]) for alias in aliases)
            case ast.ImportFrom(module, aliases, level):
                yield from (ast.ImportFrom(module, [alias], level) for alias in aliases)
            case ast.If() | ast.Try() | ast.ExceptHandler() | ast.With() | ast.For() | ast.While():
                yield from _top_level(child)
            case ast.stmt():
                yield child


def _bound(node: ast.AST) -> set[str]:
    """The names that a statement sets, or whose objects it may change."""
    match node:
        case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name):
            return {name}
        case ast.Import([alias]) | ast.ImportFrom(_, [alias]):
            return {alias.asname or alias.name.partition(".")[0]}
        case ast.Assign(targets) | ast.Tuple(targets) | ast.List(targets):
            return set().union(*map(_bound, targets))
        case ast.AugAssign(inner) | ast.AnnAssign(inner) | ast.Subscript(inner):
            return _bound(inner)
        case ast.Attribute(inner) | ast.Expr(ast.Call(ast.Attribute(inner, "update" | "append"))):
            return _bound(inner)
    return set()


def _read(statement: ast.stmt) -> set[str]:
    """Return the names that a statement takes from the file's top level."""
    nodes = list(ast.walk(statement))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        inner = (n for f in nodes if isinstance(f, ast.FunctionDef) for n in ast.walk(f))
        local |= {n.id for n in inner if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return {node.id for node in names} - local


# Follow the user's code to the modules that it uses.


def sources_of(code: object) -> dict[str, str]:
    """Return a digest or a version for each module that the code rests on.

    One that it imports counts whole. Of the one that defines it, only what it uses counts.
    """
    walk = _CodeWalk()
    walk.visit(code, is_root=True)
    return walk.sources()


class _CodeWalk:
    """Walks the user's objects, and collects the modules and definitions that they use."""

    def __init__(self) -> None:
        self._seen: dict[int, object] = {}
        self._imported: list[str] = []
        self._versions: dict[str, str | None] = {}
        #: The modules that define the code itself.
        self._homes: set[str] = set()
        #: By module, file and package: the global names that the fingerprint knows no value of.
        self._names: dict[tuple[str, str, str], set[str]] = defaultdict(set)
        #: By module: what its objects are as they were loaded, where its file may not tell.
        self._extras: dict[str, set[tuple[str, str]]] = defaultdict(set)
        #: The attributes that the code assigns to, such as a counter in a class or a module.
        self._variables: set[str] = set()

    def visit(self, value: object, is_root: bool = False) -> None:
        if isinstance(value, _SCALAR) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, ModuleType):
            self._imported.append(value.__name__)
        elif isinstance(value, FunctionType):
            self._function(value, is_root)
        elif isinstance(value, type):
            self._class(value, is_root)
        else:
            for part, is_itself in self._parts(value):
                self.visit(part, is_root and is_itself)

    def _parts(self, value: object) -> Iterator[tuple[object, bool]]:
        """Yield each part, and whether it is the object's own code and not one of its settings."""
        if isinstance(value, partial):
            yield from ((value.func, True), ((*value.args, *value.keywords.values()), False))
        elif isinstance(value, MethodType):
            yield from ((value.__func__, True), (value.__self__, True))
        elif isinstance(value, tuple):
            yield from ((part, True) for part in (type(value), *value))
        elif isinstance(value, dict | list):
            items = islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
            yield from ((item, False) for item in list(items) if _is_code(item))
        elif (inner := _wrapped(value)) is not None:
            yield inner, True
        else:
            yield type(value), True
            if self._is_users(type(value).__module__):
                for name, part in list(getattr(value, "__dict__", {}).items()):
                    holds_code = _is_code(part) or isinstance(part, tuple | dict | list)
                    if name[:1] != "_" and (holds_code or self._is_users(type(part).__module__)):
                        yield part, False

    def _is_users(self, module: str) -> bool:
        top = module.partition(".")[0]
        return not (top in sys.stdlib_module_names or top == "jaxopf" or self._version(top))

    def _version(self, top: str) -> str | None:
        if top not in self._versions:
            self._versions[top] = modules.version_of(top)
        return self._versions[top]

    def _enters(self, module: str, is_root: bool) -> bool:
        """Note where an object is from, and say whether it is the user's own."""
        if is_root and self._is_users(module):
            self._homes.add(module)
        else:
            self._imported.append(module)
        return self._is_users(module)

    def _function(self, function: FunctionType, is_root: bool) -> None:
        """Note a function's imports and global names, and visit all that it refers to."""
        names = function.__globals__
        module, package = str(names.get("__name__")), names.get("__package__") or ""
        if not self._enters(module, is_root):
            self.visit(_wrapped(function), is_root)
            return
        steps = list(instructions(function.__code__))
        steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
        for k, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                level, taken = steps[k - 2].argval, steps[k - 1].argval
                self._imported += modules.imported(step.argval, taken, level, package)
        self._variables |= {
            step.argval
            for owner, step in pairwise(steps)
            if step.opname == "STORE_ATTR" and "self" not in str(owner.argval)
        }
        used = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} & names.keys()
        changed = {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
        hidden = {name for name in used if not isinstance(names[name], _SCALAR)}
        place = module, str(names.get("__file__")), package
        self._names[place] |= hidden | changed
        if module in self._homes and modules.spec_of(module):  # a worker has its own copy
            constants = [(name, names[name]) for name in sorted(used - hidden - changed)]
            defaults = [item for item in function.__defaults__ or () if isinstance(item, _SCALAR)]
            loaded = wording(function.__code__), constants, defaults
            self._extras[module].add((f"{function.__qualname__}()", repr(loaded)))
            self._names[place].add(function.__qualname__)
        parts = [names[name] for name in sorted(hidden - changed)]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                parts.append(cell.cell_contents)
        attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
        for part in parts:  # it grows by each submodule that is read as an attribute
            if isinstance(part, ModuleType):
                inner = (sys.modules.get(f"{part.__name__}.{name}") for name in sorted(attributes))
                parts += [item for item in inner if item and all(item is not p for p in parts)]
        self.visit(_wrapped(function), is_root)
        self.visit((*parts, function.__defaults__, *(function.__kwdefaults__ or {}).values()))

    def _class(self, kind: type, is_root: bool) -> None:
        """Note a class's constants, and visit its methods and bases."""
        if not self._enters(kind.__module__, is_root):
            return
        for name, part in list(vars(kind).items()):
            title = f"{kind.__qualname__}.{name}"
            if inspect.isfunction(inner := _wrapped(part)) and not inspect.isfunction(part):
                self._extras[kind.__module__].add((title, wording(inner.__code__)))
            if isinstance(part, _SCALAR) and not name.startswith("_"):
                self._extras[kind.__module__].add((title, repr(part)))
            elif inspect.isfunction(part) and part.__globals__.get("__name__") == kind.__module__:
                file, package = (part.__globals__.get(key) for key in ("__file__", "__package__"))
                self._names[kind.__module__, str(file), package or ""].add(kind.__qualname__)
            if inspect.isfunction(part) or inner is not None:
                self.visit(part, is_root)
        self.visit(kind.__bases__)

    def sources(self) -> dict[str, str]:
        """Return a digest or a version for each module that the walk met."""
        used: dict[str, list[str]] = defaultdict(list)
        for (module, file, package), names in self._names.items():
            if (module in self._homes or not modules.spec_of(module)) and (
                tree := modules.parsed(file)
            ):
                for statement in defining(tree, names):
                    self._imported += modules.imports_in(statement, package)
                    if not isinstance(statement, ast.Import | ast.ImportFrom):
                        used[module].append(ast.unparse(statement))
        for module, extras in self._extras.items():
            used[module] += (
                f"{title} = {value}"
                for title, value in extras
                if title.rpartition(".")[2] not in self._variables
            )
        pieces: dict[str, list[str]] = defaultdict(list)
        for module, texts in used.items():
            pieces[module if modules.spec_of(module) else OWN_FILE] += texts
        digests = {name: modules.digest(sorted(texts)) for name, texts in pieces.items() if texts}
        return dict(sorted((digests | self._whole_modules()).items()))

    def _whole_modules(self) -> dict[str, str]:
        """Digest each imported module whole, and those that it imports in turn."""
        digests: dict[str, str] = {}
        waiting = [name for name in self._imported if name not in self._homes]
        while waiting:
            top = (name := waiting.pop()).partition(".")[0]
            if version := self._version(top):
                digests[top] = version
            elif name not in digests and (spec := modules.spec_of(name)):
                tree = modules.parsed(spec.origin)
                digests[name] = modules.whole_digest(spec, tree, self._variables)
                waiting += modules.imports_in(tree, spec.parent or "") if tree else ()
        return digests


def _is_code(value: object) -> bool:
    """Tell whether a value is code. Any other in a list or an attribute may be left by a run."""
    return callable(value) or inspect.ismodule(value)


def _wrapped(value: Any) -> object:
    """The function within a decorator's object, or None."""
    if isinstance(value, property):
        return value.fget
    if isinstance(value, cached_property):
        return value.func
    is_wrapper = callable(value) or isinstance(value, classmethod)
    return getattr(value, "__wrapped__", None) if is_wrapper else None


# What a folder records of the user's imports, and how two such records are compared.

Sources = Mapping[str, str]


def pieces(study: Study, methods: Methods) -> dict[str, object]:
    """Return the user's code, under the titles of its fingerprints."""
    by_title: dict[str, object] = {}
    for kind, users in (("term", study.model.user_terms), ("constraint", study.model.user_limits)):
        by_title |= {f"the {kind} '{user.name}'": user.function for user in users}
    for (name, _), settings in methods.items():
        if isinstance(algorithm := settings.algorithm, Optimizer):
            by_title[f"the algorithm '{name}'"] = algorithm.source
        elif isinstance(algorithm, Algorithm):
            by_title[f"the algorithm '{name}'"] = algorithm.init, algorithm.step
        if settings.optimizer is not None:
            by_title["the optimizer"] = settings.optimizer
    return by_title


def plain_titles(methods: Methods) -> set[str]:
    return {
        f"the algorithm '{name}'"
        for (name, _), settings in methods.items()
        if isinstance(settings.algorithm, Optimizer)
    }


def of_code(
    study: Study, methods: Methods, fingerprints: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """Return the modules that each piece of the user's code rests on, where no trace covers them.

    A trace has taken in every import already, unless it calls back into Python.
    """
    untraced = plain_titles(methods)
    return {
        title: sources_of(code)
        for title, code in pieces(study, methods).items()
        if title in untraced or fingerprints[title].endswith(PARTIAL)
    }


def named(by_title: Mapping[str, Sources]) -> list[str]:
    joined = {name: value for sources in by_title.values() for name, value in sources.items()}
    return [_named(name, value) for name, value in joined.items() if name not in _OUR_OWN_NEEDS]


def changed(title: str, before: Sources, now: Sources) -> list[str]:
    """Name each module or package whose digest or version differs between two records."""
    return [
        f"{_named(name, then or here)}, which {title} uses"
        + (
            f" ({then}, not {here})"
            if then.startswith(VERSION) and here.startswith(VERSION)
            else ""
        )
        for name in {**before, **now}
        if (then := before.get(name, "")) != (here := now.get(name, ""))
    ]


def changed_on_worker(title: str, sent: Sources, here: Sources) -> list[str]:
    """Name the modules that differ on a worker.

    A plugin or a script travels whole, and the worker need not have its file.
    """
    both = [name for name in sent if name in here and name not in {OWN_FILE, *_OUR_OWN_NEEDS}]
    return changed(title, *({name: record[name] for name in both} for record in (sent, here)))


def _named(name: str, value: str) -> str:
    if name == OWN_FILE:
        return "the definitions in your own file"
    return f"the {'package' if value.startswith(VERSION) else 'module'} {name}"
