"""From a model set to the sets that the guard keeps the plant in.

It may import `models`, `spec` and `geometry`.
"""
