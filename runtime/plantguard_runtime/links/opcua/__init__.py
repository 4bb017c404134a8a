"""OPC UA, toward a rig.

Only `session` imports asyncua, and the loop never imports `session`. It may import `rigs`, `modbus.registers`, and what
`links` may.
"""
