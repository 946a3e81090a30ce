"""The cores, memory, devices and hosts that a run may use."""
