"""The figures in the docs, each measured beside its peer."""
