"""Rewrites that make a program compile or run faster on a CPU. Most are applied when the program is lowered."""
