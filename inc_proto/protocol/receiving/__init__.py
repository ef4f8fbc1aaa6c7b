"""The receiving side of a session. `session` puts the parts together."""
