"""Modbus, toward a rig and toward a controller.

Only `adapter` imports pymodbus. It may import `rigs`, and what `links` may.
"""
