"""Tables that were laid out for readers: rows of totals, and values that are shown once for several rows."""
