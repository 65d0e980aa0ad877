"""The Uno's sketch. It is a package only so that it ships in the wheel."""
