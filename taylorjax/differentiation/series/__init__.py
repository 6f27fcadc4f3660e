"""Truncated power series: their arithmetic, and functions of them. Knows nothing of jaxprs."""
