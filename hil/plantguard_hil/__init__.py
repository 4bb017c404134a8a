"""What surrounds the guard: plants, attacks, the tracking controller, the rig emulator, reports."""
