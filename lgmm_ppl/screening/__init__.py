"""Which centres to flag, and how far from typical they are."""
