"""Taking turns on a half-duplex channel: a layer for the sender, and one for a receiver.

The sender owns the channel. After each of its bursts, every receiver that it asks has one slot.
docs/spec/radio.md has the rules.
"""
