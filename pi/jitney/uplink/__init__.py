"""The link to an edge server, and the choice of where each job runs. Start at `offload.py`."""
