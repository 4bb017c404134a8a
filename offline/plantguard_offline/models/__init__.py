"""From logs to a model set: steps, excitation, the fit, its bound and what the model does.

It may import `spec`, `readers` and `geometry`.
"""
