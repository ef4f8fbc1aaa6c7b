"""The sender and the receiver as state machines, with no I/O and no clock."""
