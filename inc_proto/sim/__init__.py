"""Experiments: simulation, sweeps and plots, and the real protocol on virtual time."""
