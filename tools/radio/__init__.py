"""Real Dire Wolf modems on a simulated channel, and transfers over them."""
