"""The two ends of a one-way broadcast, beneath a `Sender` and a `Receiver`."""
