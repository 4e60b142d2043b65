"""The statements of a file that make some of its names what they are.

The file that defines an optimizer may also define its rivals, or call `compare`, so not all of it
may count.
"""

import ast
from collections.abc import Iterable, Iterator


def defining(tree: ast.Module, names: Iterable[str]) -> list[ast.stmt]:
    statements = [(each, _bound(each)) for each in _top_level(tree)]
    wanted, chosen = set(names), set[int]()
    while new := {k for k, (_, bound) in enumerate(statements) if bound & wanted} - chosen:
        chosen |= new
        for k in new:
            wanted |= _read(statements[k][0])
    return [statements[k][0] for k in sorted(chosen)]


def _top_level(node: ast.AST) -> Iterator[ast.stmt]:
    """Those under `if` or `try` too, and an import of several names as one for each."""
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
    """The names that it takes from the file's top level."""
    nodes = list(ast.walk(statement))
    names = [node for node in nodes if isinstance(node, ast.Name)]
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        inner = (n for f in nodes if isinstance(f, ast.FunctionDef) for n in ast.walk(f))
        local |= {n.id for n in inner if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return {node.id for node in names} - local
