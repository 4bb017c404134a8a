"""The guard in C99: the kernel's source, a design's tables, and what compiles and calls them.

It may import `core` and the design file.
"""
