"""The wiring, as GPIO numbers. docs/hardware.md has the diagrams."""

import sys

if sys.platform == "esp32":
    FIRST_OUT, SECOND_OUT = 18, 19
    RC_STEERING, RC_THROTTLE, RC_THIRD = 25, 26, 27
    WHEEL, STOP_SWITCH, BATTERY = 32, 33, 34
else:
    FIRST_OUT, SECOND_OUT = 14, 15
    RC_STEERING, RC_THROTTLE, RC_THIRD = 2, 3, 4
    WHEEL, STOP_SWITCH, BATTERY = 5, 6, 26

BATTERY_DIVIDER_TENTHS = 57  # 47 kΩ over 10 kΩ
