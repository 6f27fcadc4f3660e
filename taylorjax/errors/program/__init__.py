"""What only f's program can tell: its decisions, the edges of its domain, and its rounding."""
