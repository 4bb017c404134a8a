"""The surface: one smooth, curved model of all the logs, with its uncertainty. Start at `structures`.

It may import `models`, but nothing else of `regions`.
"""
