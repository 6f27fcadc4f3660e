"""Results in files."""

from taylorjax.storage.archive import load, save

__all__ = ["load", "save"]
