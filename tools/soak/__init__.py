"""Whole transfers in virtual time under random faults: python -m tools.soak."""
