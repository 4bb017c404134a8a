"""The filter policy: keep a plan, and change a command as little as possible.

It may import the rest of `core`. `rows` and `planner` import only its `parts`, since a design uses them.
"""
