"""The wires: to the rig, and to the remote controller.

It may import `core`, `errors`, `events` and `files`. It makes no decision.
"""
