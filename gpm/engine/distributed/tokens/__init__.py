"""Searches a graph that stays partitioned."""
