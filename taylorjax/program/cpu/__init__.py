"""Rewrites of a program that make it faster on a CPU. They are applied when it is lowered."""
