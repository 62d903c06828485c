"""Exact pattern matching in large labelled graphs."""
