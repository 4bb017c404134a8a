"""Other solvers on the same QPs, at their default settings. Each is handed the level and the QP's data for free."""

import ctypes
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy
import daqp
import numpy as np
import osqp

from plantguard_runtime.c.compiler import compile_library
from plantguard_runtime.core.design import Array, Design
from plantguard_runtime.core.park.osqp_solver import sparse

from .contestants import HERE, Contestant, Timed, pointer
from .workloads import Qp, Sample, qp_at

Solver = Callable[[Qp], tuple[float, Any]]  # microseconds, and the answer


def _contestant(design: Design, solve: Solver) -> Contestant:
    def run(samples: list[Sample]) -> Timed:
        qps, nothing = [qp_at(design, x, level) for x, level, _ in samples], np.full(len(design.inputs), np.nan)
        times, answers = zip(*map(solve, qps), strict=True)
        return np.array(times), np.array([nothing if answer is None else answer for answer in answers])

    return run


def _templates(design: Design) -> list[Qp]:
    return [qp_at(design, design.states.operating, level) for level in range(len(design.levels))]


def _cvxpy(design: Design) -> Solver:
    m, problems = len(design.inputs), []
    for qp in _templates(design):
        u, q, upper = cvxpy.Variable(m), cvxpy.Parameter(m), cvxpy.Parameter(len(qp.upper))
        objective = cvxpy.Minimize(cvxpy.quad_form(u, design.hessian / 2) + q @ u)
        problems.append((cvxpy.Problem(objective, [qp.rows @ u <= upper, u >= qp.lower[:m]]), u, q, upper))

    def solve(qp: Qp) -> tuple[float, Any]:
        problem, u, q, upper = problems[qp.level]
        with warnings.catch_warnings(action="ignore"):
            start = time.perf_counter_ns()
            q.value, upper.value = qp.q, qp.upper
            try:
                problem.solve(solver="OSQP", warm_start=True, polishing=False)
            except cvxpy.SolverError:
                u.value = None
            return (time.perf_counter_ns() - start) / 1e3, u.value

    for qp in _templates(design):  # the first solve compiles the problem
        solve(qp)
    return solve


def _osqp_problems(design: Design) -> list[Any]:
    problems = [osqp.OSQP() for _ in design.levels]
    for problem, qp in zip(problems, _templates(design), strict=True):
        problem.setup(sparse(design.hessian), qp.q, sparse(qp.rows), qp.lower, qp.upper, verbose=False)
    return problems


def _plain_osqp(design: Design) -> Solver:
    problems = _osqp_problems(design)

    def solve(qp: Qp) -> tuple[float, Any]:
        start = time.perf_counter_ns()
        problems[qp.level].update(q=qp.q, u=qp.upper)
        answer = problems[qp.level].solve(raise_error=False).x
        return (time.perf_counter_ns() - start) / 1e3, answer.copy()

    return solve


def _daqp(design: Design, **settings: float) -> Solver:
    hessian, m = design.hessian.copy(), len(design.inputs)

    def solve(qp: Qp) -> tuple[float, Any]:
        kinds = np.zeros(len(qp.upper), ctypes.c_int)
        answer, _, status, info = daqp.solve(hessian, qp.q, qp.rows[m:], qp.upper, qp.lower, kinds, **settings)
        return info["solve_time"] * 1e6, answer if status > 0 else None

    return solve


def exact_answers(design: Design, samples: list[Sample]) -> Array:
    """The optimum of each QP, from DAQP at a tight tolerance."""
    solve = _daqp(design, primal_tol=1e-12)
    return np.array([solve(qp_at(design, x, level))[1] for x, level, _ in samples], float)


def _generated_osqp(design: Design) -> Solver:
    with tempfile.TemporaryDirectory() as scratch:
        folder, count = Path(scratch), len(design.levels)
        for j, problem in enumerate(_osqp_problems(design)):
            problem.codegen(
                str(folder), extension_name=None, prefix=f"level{j}_", include_codegen_src=j == 0, force_rewrite=j == 0
            )
        declarations = "".join(f"extern OSQPSolver level{j}_solver;\n" for j in range(count))
        listing = ", ".join(f"&level{j}_solver" for j in range(count))
        (folder / "solvers.h").write_text(f"{declarations}static OSQPSolver *const SOLVERS[] = {{{listing}}};\n")
        includes = [f"-I{folder / part}" for part in ("", "inc/public", "inc/private")]
        sources = [HERE / "time_osqp.c", *folder.glob("src/*.c"), *folder.glob("level*_workspace.c")]
        compile_library(folder / "osqp.so", *includes, *sources, "-lm")
        timed = ctypes.PyDLL(str(folder / "osqp.so")).time_osqp
    timed.restype = ctypes.c_double

    def solve(qp: Qp) -> tuple[float, Any]:
        u = np.zeros(len(qp.q))
        return timed(qp.level, len(u), pointer(qp.q), pointer(qp.lower), pointer(qp.upper), pointer(u)), u

    return solve


def python_peers(design: Design) -> dict[str, Contestant]:
    solvers = {"CVXPY": _cvxpy(design), "plain OSQP": _plain_osqp(design), "DAQP (its own solve time)": _daqp(design)}
    return {name: _contestant(design, solve) for name, solve in solvers.items()}


def compiled_peers(design: Design) -> dict[str, Contestant]:
    return {"OSQP's generated C (solve alone)": _contestant(design, _generated_osqp(design))}
