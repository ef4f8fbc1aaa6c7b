"""The receiving end: a download for each transfer, in the version that its sender speaks."""
