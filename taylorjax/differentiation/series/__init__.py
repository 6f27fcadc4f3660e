"""Arithmetic and functions of truncated power series. Nothing here depends on jaxprs."""
