"""Jitney makes a small robot car drive itself. `jitney.car` shows the whole of it."""

__version__ = "0.1.0"
