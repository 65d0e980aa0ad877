"""Recording a run to MCAP, and running the car again on a recording."""
