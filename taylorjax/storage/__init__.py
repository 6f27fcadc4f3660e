"""Saves results to files, and loads them."""

from taylorjax.storage.archive import load, save

__all__ = ["load", "save"]
