"""Each command's arguments. It imports what it needs as it starts, to start quickly."""
