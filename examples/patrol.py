"""Visits each named place in turn, until the car is stopped: `python patrol.py`."""

from itertools import cycle

from jitney.client import Client

car = Client()
for place in cycle(car.state()["marks"]["places"]):
    car.go(place)
    if not car.wait():
        break
