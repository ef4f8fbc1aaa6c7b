"""Where received files go, and how they get onto the disk."""
