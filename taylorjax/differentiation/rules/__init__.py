"""What each of JAX's operations does to a series."""
