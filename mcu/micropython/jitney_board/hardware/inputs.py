"""The receiver, the wheel sensor, the stop switch and the battery."""

import sys
import time

from machine import ADC, Pin

from jitney_board.control import Senses
from jitney_board.hardware import pins
from jitney_board.radio import Channel

TYPE_CHECKING = False  # MicroPython has no typing module
if TYPE_CHECKING:
    from collections.abc import Callable


class PulseTimer:
    """Its handler may run as a hard interrupt, so it allocates nothing."""

    def __init__(self, number: int) -> None:
        self._channel = Channel()
        self._rose_at, self._width_us = time.ticks_us(), 0
        _on_edges(number, Pin.IRQ_RISING | Pin.IRQ_FALLING, self._edge)

    def width_us(self, now_ms: int) -> int:
        width_us, self._width_us = self._width_us, 0
        if width_us:
            self._channel.hear(now_ms, width_us)
        return self._channel.width_us(now_ms)

    def _edge(self, pin: Pin) -> None:
        now_us = time.ticks_us()
        if pin.value():
            self._rose_at = now_us
        else:
            self._width_us = time.ticks_diff(now_us, self._rose_at)


class Inputs:
    def __init__(self) -> None:
        self._radio = [PulseTimer(n) for n in (pins.RC_STEERING, pins.RC_THROTTLE, pins.RC_THIRD)]
        self._stop_switch = Pin(pins.STOP_SWITCH, Pin.IN, Pin.PULL_UP)
        self._battery = ADC(Pin(pins.BATTERY))
        if sys.platform == "esp32":
            self._battery.atten(ADC.ATTN_11DB)
        self._ticks = 0
        _on_edges(pins.WHEEL, Pin.IRQ_RISING, self._tick)

    def read(self, now_ms: int, senses: Senses) -> None:
        senses.steering_us = self._radio[0].width_us(now_ms)
        senses.throttle_us = self._radio[1].width_us(now_ms)
        senses.third_us = self._radio[2].width_us(now_ms)
        senses.stop_switch = bool(self._stop_switch.value())  # open, or its wire is cut
        senses.battery_mv = self._pin_mv() * pins.BATTERY_DIVIDER_TENTHS // 10
        senses.wheel_ticks = self._ticks

    def _pin_mv(self) -> int:
        if sys.platform == "esp32":
            return self._battery.read_uv() // 1000
        return self._battery.read_u16() * 3300 >> 16

    def _tick(self, _: Pin) -> None:
        self._ticks = (self._ticks + 1) & 0xFFFF


def _on_edges(number: int, trigger: int, handler: "Callable[[Pin], None]") -> None:
    pin = Pin(number, Pin.IN, Pin.PULL_UP)  # pulled, as a floating input makes up pulses
    if sys.platform == "esp32":
        pin.irq(handler=handler, trigger=trigger)
    else:
        pin.irq(handler=handler, trigger=trigger, hard=True)
