"""The verdict in plain words. `parts.py` puts its parts in order."""
