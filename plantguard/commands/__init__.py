"""The commands: their options, and the few lines that join each to the packages.

A command imports the packages only when it runs, so that each loads no more than it needs.
"""
