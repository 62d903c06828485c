"""Searches a graph that every rank holds whole."""
