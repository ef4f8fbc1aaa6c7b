"""`capacity`, `simulate` and `reproduce`."""
