"""When frames may go."""
