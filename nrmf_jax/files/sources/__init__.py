"""One `FileSource` for each kind of input that can be fitted."""
