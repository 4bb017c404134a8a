"""The paper's policy: accept a command, or drive the plant to the terminal set.

It may import the rest of `core`.
"""
