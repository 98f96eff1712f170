"""From a corpus of motion to a prior."""
