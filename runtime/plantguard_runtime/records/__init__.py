"""Recordings, their replay, and what the operator sees.

It may import all of the runtime but `live`. None of it runs inside a sample's deadline.
"""
