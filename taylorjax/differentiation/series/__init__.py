"""Truncated multivariate power series, carried through a jaxpr."""
