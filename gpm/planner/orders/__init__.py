"""Chooses the order in which a search matches the pattern's vertices."""
