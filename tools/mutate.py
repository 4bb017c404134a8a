"""Change the guard, the detector and the verifier one small step at a time, and see whether a test notices.

Each mutant is patched into a forked copy of this process, with the test designs already built, so a run takes
minutes and never touches the source files. tools/survivors.toml gives the reason why each known survivor is
harmless. Any other survivor fails the run. Arguments narrow it to modules whose names contain them.
"""

import ast
import copy
import importlib
import importlib.util
import os
import signal
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"
ROOT = Path(__file__).parents[1]
RUNTIME_TESTS = [f"tests/runtime/core/test_{name}.py" for name in ("guard", "detector", "emergency")]
TARGETS = {
    **{
        f"plantguard_runtime.{name}": RUNTIME_TESTS
        for name in ("guard", "core.park.engine", "core.detector", "core.reach", "core.vectors", "core.park.emergency")
    },
    **{
        f"plantguard_offline.{name}": ["tests/offline/proof/test_verify_model.py", "tests/offline/proof/test_verify.py"]
        for name in ("proof.verify", "proof.certify")
    },
}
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
                and field not in ("annotation", "returns")
                and not isinstance(child, ast.JoinedStr)
            ):
                yield node, field, index, child
                if not is_number(child):
                    yield from places(child)


def mutants(module: str) -> Iterator[tuple[str, str]]:
    """A description that does not depend on line numbers, and the mutated source."""
    tree = ast.parse(Path(importlib.util.find_spec(module).origin).read_text())
    for scope in [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]:
        for parent, field, index, node in list(places(scope)):
            holder, key = (vars(parent), field) if index is None else (getattr(parent, field), index)
            for alternative in alternatives(node):
                context = parent if is_number(node) or isinstance(node, ast.Attribute) else node
                before = ast.unparse(context).split("\n")[0]
                holder[key] = alternative
                after = ast.unparse(alternative if context is node else context).split("\n")[0]
                source = ast.unparse(ast.fix_missing_locations(tree))
                holder[key] = node
                yield f"{module.split('.')[-1]}.{scope.name}: {before} -> {after}", source


def run_tests(module: str, source: str | None) -> int:
    """Fork, and return the child's id. It exits with 0 if every test passed."""
    if child := os.fork():
        return child
    import pytest

    signal.alarm(120)
    for descriptor in 1, 2:
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    try:
        if source is not None:
            space = vars(importlib.import_module(module))
            old = {id(value): name for name, value in space.items() if getattr(value, "__module__", None) == module}
            kept = dict(space)  # keeps those ids from being reused
            exec(compile(source, module, "exec"), space)
            for other in [loaded for name, loaded in sys.modules.items() if name.startswith(("plantguard", "support"))]:
                vars(other).update(
                    {key: space[old[id(value)]] for key, value in vars(other).items() if id(value) in old}
                )
            del kept
        os._exit(
            pytest.main(
                [
                    "-xq",
                    "-p",
                    "no:cacheprovider",
                    "-k",
                    "not [c] and not [c- and not -c] and not -c- and not kernel",
                    *TARGETS[module],
                ]
            )
        )
    finally:
        os._exit(1)


def main() -> int:
    os.chdir(ROOT)
    sys.path.insert(0, "tests")
    for module in "hypothesis", "plantguard_hil.bench.peers", *TARGETS:
        importlib.import_module(module)
    support = importlib.import_module("support")
    for name in support.CASES:
        support.case(name)
    known = {
        mutant
        for group in tomllib.loads((ROOT / "tools/survivors.toml").read_text())["harmless"]
        for mutant in group["mutants"]
    }
    running, survivors, count = {}, [], 0

    def reap() -> None:
        child, status = os.wait()
        description = running.pop(child)
        if status == 0:
            survivors.append(description)
            print("known  " if description in known else "SURVIVED", description, flush=True)

    for module in [name for name in TARGETS if any(part in name for part in sys.argv[1:] or [""])]:
        while running:
            reap()
        if os.waitpid(run_tests(module, None), 0)[1]:
            sys.exit(f"The tests for {module} fail with no mutation.")
        for description, source in mutants(module):
            if len(running) >= (os.cpu_count() or 1):
                reap()
            running[run_tests(module, source)], count = description, count + 1
    while running:
        reap()
    unexplained = [description for description in survivors if description not in known]
    print(
        f"{count} mutants: {count - len(survivors)} killed, {len(survivors) - len(unexplained)} harmless, "
        f"{len(unexplained)} unexplained"
    )
    return bool(unexplained)


if __name__ == "__main__":
    sys.exit(main())
