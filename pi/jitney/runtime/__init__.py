"""Time, topics, tasks and jobs: how the car's parts run and talk."""
