"""Searches a graph that stays partitioned: by tokens, and by pulling rows."""
