"""All that `calibrate` finds from a reference scan: coil maps, ghosts, the support, static maps, and their checks."""
