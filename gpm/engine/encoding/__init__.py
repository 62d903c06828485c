"""Puts a pattern and its matching order in one graph's terms, as the tables that kernels read."""
