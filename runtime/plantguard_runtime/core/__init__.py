"""The trusted arithmetic: the design in memory, the detector and the guard's policies.

It does no I/O, and imports only NumPy, the QP solvers and `errors`.
"""
