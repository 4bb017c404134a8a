"""The guesses behind a first draft of a plant file: roles, clock and period.

It may import `readers` and the modules of `spec`.
"""
