"""What each frame carries, and in which mode."""
