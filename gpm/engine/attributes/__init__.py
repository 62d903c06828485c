"""Conditions on one element, and the edges of a graph row by row."""
