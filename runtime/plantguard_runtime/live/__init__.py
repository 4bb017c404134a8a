"""The real-time loop, its clock, and what it asks of the operating system.

It may import all of the runtime, and nothing else in the runtime imports it.
"""
