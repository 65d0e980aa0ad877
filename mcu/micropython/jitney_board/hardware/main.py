"""Goes in the board's top folder, where MicroPython runs it at every start."""

from jitney_board.hardware.firmware import main

main()
