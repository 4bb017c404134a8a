"""From logs to a model set: steps, excitation, the fit and its bound.

It may import `spec`, `readers` and `geometry`.
"""
