"""Finds witnesses in a graph that stays partitioned, by pulling rows to where the seeds are."""
