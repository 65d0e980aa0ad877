"""Maps and runs, drawn for people."""
