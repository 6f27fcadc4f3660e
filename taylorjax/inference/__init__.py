"""From data and a kernel to a likelihood, estimates and a posterior."""
