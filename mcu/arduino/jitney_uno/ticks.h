// Time in milliseconds. 16 bits wrap every minute, so a fault in that could not hide for long.
#pragma once
#include <stdint.h>

typedef uint16_t Millis;

inline Millis since(Millis now, Millis then) { return now - then; }
