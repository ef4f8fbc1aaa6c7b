"""Bytes on the wire: frames, keys, sealing, and the records of streams and file transfers."""
