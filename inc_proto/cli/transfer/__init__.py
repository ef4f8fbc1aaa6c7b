"""`send` and `receive`, for files and feeds."""
