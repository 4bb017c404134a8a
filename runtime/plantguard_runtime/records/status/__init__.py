"""The live status: what is known of a run, and its page, JSON and Prometheus metrics. All of it is read-only.

It may import what `records` may. It runs in a process of its own, never in the loop's.
"""
