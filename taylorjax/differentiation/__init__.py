"""From a function to its Taylor coefficients. Knows nothing of kernels."""
