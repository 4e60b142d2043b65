"""Find a module without running it. A package counts by its version, a user's own by its text."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from importlib import metadata, util
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType

from jaxopf.engine.user_code import wording

VERSION = "version "

#: For each loaded module, its spec, which a reload replaces, and its file's digest at first sight.
_first_seen: dict[str, tuple[ModuleSpec, str]] = {}


def spec_of(name: str) -> ModuleSpec | None:
    """Find a module's spec. Return None for a missing one, and for Python's own and ours."""
    top, (parent, _, _) = name.partition(".")[0], name.rpartition(".")
    if not top or top in ("jaxopf", "__main__"):
        return None
    spec: ModuleSpec | None = getattr(sys.modules.get(name), "__spec__", None)
    if spec is None and parent:
        places = getattr(spec_of(parent), "submodule_search_locations", None)
        with suppress(KeyError):  # a namespace package in one that is not loaded
            spec = PathFinder.find_spec(name, list(places)) if places else None
    elif spec is None:
        with suppress(ImportError, ValueError):
            spec = util.find_spec(name)
    return None if top in sys.stdlib_module_names else spec


def version_of(name: str) -> str | None:
    """Return the version of a module's package, or None for the user's own or an editable one."""
    top = name.partition(".")[0]
    if (spec := spec_of(top)) is None:
        return None
    place = next(iter(spec.submodule_search_locations or ()), spec.origin or "")
    folder = Path(place).parent
    for package in metadata.distributions(name=top, path=[str(folder)]):
        if folder.name in ("site-packages", "dist-packages") or _installed(top, package):
            return VERSION + package.version
    owners = (
        package
        for package in metadata.distributions(path=[str(folder)])
        if _installed(top, package)
    )
    versions = sorted(package.version for package in owners)
    return VERSION + " ".join(versions) if versions else None


def _installed(top: str, distribution: metadata.Distribution) -> bool:
    record = "\n" + (distribution.read_text("RECORD") or "")
    return f"\n{top}/" in record or f"\n{top}." in record


def parsed(file: object) -> ast.Module | None:
    """Parse a file, without its docstrings, which like comments and layout change nothing."""
    try:
        tree = ast.parse(Path(str(file)).read_bytes())
    except (OSError, SyntaxError, ValueError):
        return None
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.FunctionDef | ast.ClassDef):
            node.body = node.body[ast.get_docstring(node) is not None :]
    return tree


def imported(name: str, taken: Iterable[str] | None, level: int, package: str) -> list[str]:
    """The modules that `import name`, or `from name import taken`, gives access to."""
    if taken is None:
        parts = name.split(".")
        return [".".join(parts[: count + 1]) for count in range(len(parts))]
    try:
        name = util.resolve_name("." * level + name, package)
    except ImportError:
        return []
    return [f"{name}.{member}" if spec_of(f"{name}.{member}") else name for member in taken]


def imports_in(tree: ast.AST, package: str) -> Iterator[str]:
    for node in ast.walk(tree):
        match node:
            case ast.Import(aliases):
                for alias in aliases:
                    yield from imported(alias.name, None, 0, package)
            case ast.ImportFrom(name, aliases, level):
                yield from imported(name or "", (member.name for member in aliases), level, package)
            case ast.Call(
                ast.Name("import_module" | "__import__") | ast.Attribute(attr="import_module"),
                [ast.Constant(str(name)), *_],
            ):
                yield from imported(name, None, 0, package)


def digest(pieces: object) -> str:
    return hashlib.sha256(repr(pieces).encode()).hexdigest()


def whole_digest(spec: ModuleSpec, tree: ast.Module | None, variables: Collection[str]) -> str:
    """Digest a module's file, and all in which the loaded module departs from it.

    A notebook or a worker goes on with what it imported, whatever becomes of the file. `variables`
    are the names that the code assigns to as it runs.
    """
    if tree is None:  # compiled code, or a mere folder
        with suppress(OSError):
            return digest(Path(spec.origin or "").read_bytes())
        return digest(None)
    text = digest(ast.unparse(tree))
    if (module := sys.modules.get(spec.name)) is None:
        return text
    if _first_seen.get(spec.name, (None,))[0] is not spec:
        _first_seen[spec.name] = spec, text
    first, loaded = _first_seen[spec.name][1], vars(module)
    departures = [first] if first != text else []
    departures += [*_other_constants(tree, loaded, variables), *_other_code(spec, loaded)]
    return digest((text, departures)) if departures else text


def _other_constants(
    tree: ast.Module, loaded: dict[str, object], variables: Collection[str]
) -> Iterator[str]:
    """Yield the loaded module's constants that differ from those in its file."""
    nodes = list(ast.walk(tree))
    changing = {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    stores = [n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)]
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                if name in changing or name in variables or stores.count(name) > 1:
                    continue
                with suppress(ValueError, TypeError):  # it is no literal
                    written, now = ast.literal_eval(value or ""), loaded.get(name)
                    if isinstance(now, int | float | str) and now != written:
                        yield f"{name} = {now!r}"


def _other_code(spec: ModuleSpec, loaded: dict[str, object]) -> Iterator[str]:
    """Yield the instructions of each loaded function that its file no longer has."""

    def within(code: CodeType) -> Iterator[CodeType]:
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from (constant, *within(constant))

    try:
        source = Path(spec.origin or "").read_bytes()
        written = set(map(wording, within(compile(source, "", "exec", dont_inherit=True))))
    except (OSError, SyntaxError, ValueError):
        return
    classes = (value for value in loaded.values() if isinstance(value, type))
    values = [*loaded.values(), *(part for kind in classes for part in vars(kind).values())]
    for function in filter(inspect.isfunction, values):
        code = function.__code__
        if code.co_filename == spec.origin and wording(code) not in written:
            yield wording(code)
