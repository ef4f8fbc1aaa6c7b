"""The command line: one module for each command, in a folder where several share a subject."""
