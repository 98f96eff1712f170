"""Making motion where none was observed."""
