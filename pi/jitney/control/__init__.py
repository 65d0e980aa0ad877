"""From a path to speed and steering, and from those to pulses."""
