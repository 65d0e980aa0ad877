"""The motor board's firmware, for MicroPython."""
