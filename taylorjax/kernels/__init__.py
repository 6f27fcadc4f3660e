"""Kernels: their weights and their tails. Knows nothing of f."""
