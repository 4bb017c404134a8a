"""Bytes to columns of numbers, for every kind of log.

It knows nothing of plants, models or sets, and imports no other folder of this package.
"""
