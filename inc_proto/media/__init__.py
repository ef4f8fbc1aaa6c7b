"""The media: each is a `protocol.medium.Medium`, and `choice` finds one from an address."""
