"""Many random scenarios against one design, and what they showed.

It may import `simulate`.
"""
