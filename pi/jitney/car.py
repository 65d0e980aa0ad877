"""The car, wired together."""
