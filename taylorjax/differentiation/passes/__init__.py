"""Runs f on series, as often as it takes to know whether the result can be trusted."""
