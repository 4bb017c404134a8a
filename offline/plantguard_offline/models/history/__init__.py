"""Models that use past readings and inputs: their regressors, the choice of their length, and their fit.

It may import the modules of `models`, but not `validation`.
"""
