"""Logs that are not one header over one row for each sample, rewritten so that they are.

It may import the modules of `readers`, and nothing else of this package.
"""
