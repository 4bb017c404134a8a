"""Whether the logs support a model. Start at `verdict`.

It may import the rest of `models`.
"""
