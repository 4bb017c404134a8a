"""Time the guard on this machine, beside other solvers on the same problems.

It may import `simulate`.
"""
