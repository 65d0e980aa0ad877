"""One suite of checks for a motor board, real or emulated."""
