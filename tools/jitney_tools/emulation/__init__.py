"""The real firmwares on emulated boards, in lock-step with their caller."""
