"""`demo`, which runs the other commands as processes on loopback."""
