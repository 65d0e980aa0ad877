"""From a map and goals to a path that the vehicle can drive."""
