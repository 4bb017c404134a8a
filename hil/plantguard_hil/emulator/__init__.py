"""Stand-ins for the rig and the network, on ptys and loopback.

It may import `simulate`.
"""
