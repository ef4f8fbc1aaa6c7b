"""Fuzz targets, and the driver that runs them: python -m tools.fuzz."""
