"""The live scheduler: which packets to admit, what to send in each slot, and how many repairs."""
