"""The solver and what every kind of fit shares."""
