"""What became of the frames that were sent."""
