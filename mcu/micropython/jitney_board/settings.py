"""What the board knows of its car."""

DIFFERENTIAL, DOUBLE_TAP, FIRST_INVERTED, SECOND_INVERTED = 1, 2, 4, 8
SHORTEST_US, CENTRE_US, LONGEST_US = 800, 1500, 2200
DEFAULTS = [0, 1000, 1500, 2000, 1000, 1500, 2000, 65]


class Output:
    def __init__(self, limits: "list[int]", inverted: bool) -> None:
        self.low, self.neutral, self.high = limits
        self.sense = -1 if inverted else 1

    def limited(self, pulse_us: int) -> int:
        return min(max(pulse_us, self.low), self.high)

    def at(self, offset_us: int) -> int:
        """The pulse this far from neutral, in the forward sense."""
        return self.limited(self.neutral + self.sense * offset_us)


class Settings:
    """From the values of a C line."""

    def __init__(self, values: "list[int]") -> None:
        flags = values[0]
        self.values = values
        self.differential = bool(flags & DIFFERENTIAL)
        self.double_tap = bool(flags & DOUBLE_TAP)
        self.first = Output(values[1:4], bool(flags & FIRST_INVERTED))
        self.second = Output(values[4:7], bool(flags & SECOND_INVERTED))
        self.dead_band_us = values[7]


def are_sound(values: "list[int]") -> bool:
    if len(values) != len(DEFAULTS) or (values[0] & DIFFERENTIAL and values[0] & DOUBLE_TAP):
        return False
    return all(
        SHORTEST_US <= values[at] <= values[at + 1] <= values[at + 2] <= LONGEST_US for at in (1, 4)
    )
