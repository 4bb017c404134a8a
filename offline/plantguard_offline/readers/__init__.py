"""Bytes to columns of numbers, for every kind of log. Start at `log_files`.

It knows nothing of plants, models or sets, and imports no other folder of this package.
"""
