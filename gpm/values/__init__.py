"""Numbers, times and nulls as people write them in cells of text."""
