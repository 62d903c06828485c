"""Decides how to answer a question, from statistics and never from a graph."""
