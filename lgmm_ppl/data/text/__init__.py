"""Numbers, dates and periods as people write them."""
