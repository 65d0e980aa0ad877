"""Where the car is, and what the floor looks like."""
