"""Pictures and the viewer."""
