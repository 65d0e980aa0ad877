"""The tasks that decide: pose, mission, control, modes and the guard."""
