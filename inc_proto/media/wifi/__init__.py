"""Raw 802.11, on which the sender chooses each frame's rate from each receiver's signal."""
