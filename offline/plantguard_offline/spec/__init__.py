"""What the user states: the plant file, the logs that it names, and its first draft.

It may import `readers` and `geometry`, and neither the models nor the set builders.
"""
