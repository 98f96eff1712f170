"""The networks, the `Prior` that holds them, projection and integration."""
