"""The error that arises when one of f's decisions flips between the expansion point and the query point."""
