"""Building the firmware, putting it on a board, and talking to it outside the car."""
