import random

import pytest

from jitney_board import core, lines
from jitney_board.ticks import PERIOD

INSTANT = [0, 1100, 1500, 1900, 1000, 1500, 2000, 65]
DOUBLE_TAP = [2, *INSTANT[1:]]
NEUTRAL = (1500, 1500)


class Bench:
    """A core, begun just before its clock wraps, and a Pi that has armed it."""

    def __init__(self, settings=INSTANT):
        self.now, self.sequence, self.sent = PERIOD - 150, 65530, []
        self.core = core.Core(self.now)
        self.senses = self.core.senses
        self.send("H", 1)
        self.send("C", *settings)
        self.arm()

    def feed(self, data=b"", ms=1):
        self.now = (self.now + ms) % PERIOD
        return self.core.step(self.now, data)

    def send(self, kind, *values):
        self.sequence = (self.sequence + 1) % 65536
        self.sent.append(lines.encode(kind, [self.sequence, *values]))
        return self.feed(self.sent[-1])

    def arm(self):
        telemetry = lines.decode(self.feed(ms=50).splitlines()[-1])[1]
        self.send("A", telemetry[4])

    def drive(self, first, second, ms):
        for _ in range(ms // 20):
            self.send("D", first, second)
            self.feed(ms=19)

    def throttles(self, ms):
        """Each different pulse, over that much silence."""
        seen = []
        for _ in range(ms):
            self.feed()
            seen += [self.core.outputs[1]] * (seen[-1:] != [self.core.outputs[1]])
        return seen


def test_it_obeys_within_its_limits():
    bench = Bench()
    bench.drive(2100, 1700, 400)
    assert bench.core.outputs == (1900, 1700)


def test_silence_stops_it_in_200_ms_until_it_is_armed_again():
    bench = Bench()
    bench.send("D", 1500, 1700)
    assert bench.throttles(199) == [1700]
    assert bench.throttles(1) == [1500]
    bench.drive(1500, 1700, 100)
    assert (bench.core.outputs, bench.core.reason) == (NEUTRAL, core.SILENCE)
    bench.feed(ms=60)
    bench.arm()
    bench.drive(1500, 1700, 100)
    assert bench.core.outputs == (1500, 1700)


def test_a_late_command_does_not_hide_a_silence():
    bench = Bench()
    bench.now += 250
    bench.send("D", 1500, 1700)
    assert bench.core.outputs == NEUTRAL


def test_it_is_not_armed_before_it_is_configured():
    bench = Bench([0, 1600, 1500, 1900, 1000, 1500, 2000, 65])
    bench.drive(1500, 1700, 100)
    assert bench.core.outputs == NEUTRAL


def test_spoilt_and_repeated_lines_neither_move_it_nor_keep_it_going():
    bench, dice = Bench(), random.Random(1)
    bench.drive(1600, 1700, 100)
    for number in range(5000):
        text = bytearray(dice.choice(bench.sent[1:]))
        if number % 3 == 1:
            text[dice.randrange(len(text))] = dice.randrange(256)
        elif number % 3 == 2:
            text = text[: dice.randrange(len(text))] * dice.randint(1, 5)
        bench.feed(bytes(text))
        assert bench.core.outputs == NEUTRAL or number < 200
    bench.feed(b"\n")
    bench.send("X")
    bench.arm()
    bench.drive(1600, 1650, 20)
    assert bench.core.outputs == (1600, 1650)


@pytest.mark.parametrize(
    ("history", "then"),
    [
        ([1700], [1700, 1200, 1500]),
        ([1700, 1300], [1300, 1200, 1500]),  # the Pi's brake goes on unbroken
        ([1700, 1300, 1500], [1500]),  # another pulse would reverse
        ([1700, 1300, 1500, 1300], [1300, 1500]),
        ([1550], [1550, 1500]),  # within the dead band, so it never went forward
    ],
)
def test_a_double_tap_esc_gets_one_brake_and_only_after_going_forward(history, then):
    bench = Bench(DOUBLE_TAP)
    for throttle in history:
        bench.drive(1500, throttle, 200)
    assert bench.throttles(3000) == then


def test_a_stick_takes_over_and_a_lost_radio_does_not_hand_back():
    bench = Bench()
    bench.senses.steering_us, bench.senses.throttle_us = 1530, 1480
    bench.drive(1400, 1700, 100)
    assert bench.core.outputs == (1400, 1700)
    bench.senses.steering_us = 1700
    bench.drive(1400, 1700, 20)
    assert (bench.core.outputs, bench.core.reason) == ((1700, 1480), core.TAKEOVER)
    bench.senses.steering_us = bench.senses.throttle_us = 0
    bench.drive(1400, 1700, 1000)
    assert (bench.core.outputs, bench.core.reason) == (NEUTRAL, core.RADIO_LOST)


def test_the_stop_switch_overrules_the_pi_and_the_sticks():
    bench = Bench()
    bench.senses.stop_switch = True
    bench.drive(1400, 1700, 20)
    assert bench.core.outputs == NEUTRAL
    bench.senses.steering_us, bench.senses.throttle_us = 1500, 1900
    bench.arm()
    bench.drive(1400, 1700, 100)
    assert (bench.core.outputs, bench.core.reason) == (NEUTRAL, core.STOP_SWITCH)


def test_the_sticks_are_mixed_for_a_differential_robot():
    bench = Bench([1 | 4, 1000, 1500, 2000, 1000, 1500, 2000, 0])
    bench.senses.steering_us, bench.senses.throttle_us = 1600, 1800
    bench.feed()
    assert bench.core.outputs == (1100, 1700)


def test_another_version_is_told_ours_and_not_obeyed():
    bench = Bench()
    assert lines.decode(bench.send("H", 2).splitlines()[0])[1][1:] == [core.VERSION]
    bench.send("C", *INSTANT)
    bench.arm()
    assert bench.core.mode == core.MANUAL
