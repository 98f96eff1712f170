"""One `Source` for each kind of input that can be fitted."""
