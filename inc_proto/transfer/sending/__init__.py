"""The sending end: an upload for each receiver, and the blocks that they share."""
