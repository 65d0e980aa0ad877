"""A Quectel RM500Q: its registration, technology and signal. The system carries the data."""
