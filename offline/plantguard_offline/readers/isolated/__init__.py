"""Binary files, read in a process of their own: on a damaged one, a library can crash or ask for all the memory.

It may import the modules of `readers`, and nothing else of this package.
"""
