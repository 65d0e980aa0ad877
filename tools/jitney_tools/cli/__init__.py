"""The `jitney` command: one file for each of its commands."""
