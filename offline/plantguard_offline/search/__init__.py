"""Propose models, rank them by one figure, and record why each of the others was rejected. Start at `attempts`.

It may import `sets`, `models` and what they may.
"""
