"""The motor board's firmware for MicroPython. Only `hardware` touches the machine.

The Uno's sketch mirrors it file by file. A line marked `safety:` is a safety check, and names the
check of `jitney hil` that fails without it; a test takes out each in turn to prove that.
"""
