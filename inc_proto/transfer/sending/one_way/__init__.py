"""Files with no way back: the records of an ordinary transfer, in signed blocks."""
