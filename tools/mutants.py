"""Small changes to a module's functions: one operator, constant, term or statement at a time."""

import ast
import copy
from collections.abc import Iterator
from pathlib import Path
from types import CodeType
from typing import NamedTuple

SWAPS = {
    ast.Add: ast.Sub, ast.Sub: ast.Add, ast.Mult: ast.Div, ast.Div: ast.Mult, ast.BitAnd: ast.BitOr,
    ast.And: ast.Or, ast.Or: ast.And, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq, ast.Is: ast.IsNot, ast.IsNot: ast.Is,
    ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt,
}  # fmt: skip
OPPOSITES = {
    "max": "min",
    "all": "any",
    "argmax": "argmin",
    "maximum": "minimum",
    "lower": "upper",
    "less_equal": "greater",
}
OPPOSITES |= {new: old for old, new in OPPOSITES.items()}


def changed(node: ast.AST, **fields: object) -> ast.AST:
    twin = copy.copy(node)
    vars(twin).update(fields)
    return twin


def alternatives(node: ast.AST) -> Iterator[ast.AST]:
    match node:
        case ast.BinOp(left=left, op=op) if type(op) in SWAPS:
            yield changed(node, op=SWAPS[type(op)]())
            yield left  # a dropped term
        case ast.AugAssign(op=op) if type(op) in SWAPS:
            yield changed(node, op=SWAPS[type(op)]())
            yield ast.Pass()
        case ast.BoolOp(op=op, values=values):
            yield changed(node, op=SWAPS[type(op)]())
            yield from (
                changed(node, values=[*rest, rest[-1]])
                for rest in (values[:i] + values[i + 1 :] for i in range(len(values)))
            )
        case ast.Compare(ops=ops):
            yield from (
                changed(node, ops=[*ops[:i], SWAPS[type(op)](), *ops[i + 1 :]])
                for i, op in enumerate(ops)
                if type(op) in SWAPS
            )
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=value) as operand):
            yield from (operand, ast.Constant(-value - 1))
        case ast.UnaryOp(operand=operand) | ast.Call(func=ast.Attribute(attr="abs"), args=[operand]):
            yield operand
        case ast.Constant(value=bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(value=int(value) | float(value)):
            yield ast.Constant(value + 1)
        case ast.Attribute(attr=name) if name in OPPOSITES:
            yield changed(node, attr=OPPOSITES[name])
        case ast.Expr(value=ast.Call()) | ast.Assign(targets=[ast.Attribute() | ast.Subscript()]):
            yield ast.Pass()


def is_number(node: ast.AST) -> bool:
    return isinstance(node.operand if isinstance(node, ast.UnaryOp) else node, ast.Constant)


def places(node: ast.AST) -> Iterator[tuple[ast.AST, str, int | None, ast.AST]]:
    """Each node that runs, with its parent and where the parent holds it."""
    for field, value in ast.iter_fields(node):
        for index, child in enumerate(value) if isinstance(value, list) else [(None, value)]:
            if (
                isinstance(child, ast.AST)
                and field not in ("annotation", "returns", "decorator_list", "defaults")
                and not isinstance(child, ast.JoinedStr)
            ):
                yield node, field, index, child
                if not is_number(child):
                    yield from places(child)


class Mutant(NamedTuple):
    function: str  # its qualified name
    change: str  # in words that do not depend on line numbers
    code: CodeType


def compiled(function: ast.FunctionDef, owner: str | None, path: Path) -> CodeType:
    """A method is compiled inside a class, so that `super()` finds its cell."""
    bare = changed(function, decorator_list=[])
    body = bare if owner is None else ast.ClassDef(owner, [], [], [bare], [])
    code = compile(ast.fix_missing_locations(ast.Module([body], [])), str(path), "exec")
    for name in filter(None, (owner, function.name)):
        code = next(inner for inner in code.co_consts if isinstance(inner, CodeType) and inner.co_name == name)
    return code


def mutants(path: Path) -> Iterator[Mutant]:
    tree = ast.parse(path.read_text(encoding="utf-8"))
    scopes = [(None, tree), *((node.name, node) for node in tree.body if isinstance(node, ast.ClassDef))]
    for owner, function in [
        (name, node) for name, scope in scopes for node in scope.body if isinstance(node, ast.FunctionDef)
    ]:
        for parent, field, index, node in list(places(function)):
            holder, key = (vars(parent), field) if index is None else (getattr(parent, field), index)
            for alternative in alternatives(node):
                context = parent if is_number(node) or isinstance(node, ast.Attribute) else node
                before = ast.unparse(context).split("\n")[0]
                holder[key] = alternative
                after = ast.unparse(alternative if context is node else context).split("\n")[0]
                code = compiled(function, owner, path)
                holder[key] = node
                yield Mutant(".".join(filter(None, (owner, function.name))), f"{before} -> {after}", code)
