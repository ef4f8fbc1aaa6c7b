"""The sending side of a session. `session` puts the parts together."""
