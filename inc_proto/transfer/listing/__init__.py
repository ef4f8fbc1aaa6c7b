"""What is to be sent: paths as they were given, walked into one catalog."""
