"""What f's decisions add to the error, where they fall otherwise than at the expansion point."""
