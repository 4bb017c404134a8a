"""Experiments on a rig, which give the logs for a design.

It imports no other folder of this package.
"""
