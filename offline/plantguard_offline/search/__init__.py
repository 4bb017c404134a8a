"""Try models and policies until one is supported by the logs and leaves room. Start at `attempts`.

It may import `sets`, `models` and what they may.
"""
