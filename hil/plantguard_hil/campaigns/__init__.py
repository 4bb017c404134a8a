"""Many random scenarios against one design, in Python or in a compiled loop, and what they showed.

It may import `simulate`.
"""
