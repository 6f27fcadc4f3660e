"""The rules that apply each JAX primitive to truncated power series."""
