"""The networked loop in one process: plants, attacks, scenarios, and the judge of a run.

It imports no other folder of this package.
"""
