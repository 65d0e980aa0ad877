// The wiring. docs/hardware.md has the diagram.
#pragma once
#include <Arduino.h>

// Timer 1 makes the pulses, and can only on these two.
const uint8_t FIRST_OUT_PIN = 9, SECOND_OUT_PIN = 10;
// These four share an interrupt: choose among 2 to 7.
const uint8_t RC_STEERING_PIN = 4, RC_THROTTLE_PIN = 5, RC_THIRD_PIN = 6, WHEEL_PIN = 7;
const uint8_t STOP_SWITCH_PIN = 8;
const uint8_t BATTERY_PIN = A0;
const uint32_t BATTERY_DIVIDER_TENTHS = 57;  // 47 kΩ over 10 kΩ
