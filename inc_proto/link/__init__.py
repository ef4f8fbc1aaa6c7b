"""The emulated broadcast link, which erases, delays and damages frames."""
