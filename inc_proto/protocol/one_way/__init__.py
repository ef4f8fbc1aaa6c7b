"""One-way broadcast: the sender hears nothing, and any number of listeners say nothing.

Beacons stand in for the handshake, and an assumed loss for the reports. Blocks, frames and
decoders are those of a session.
"""
