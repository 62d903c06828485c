"""The operators above a match, and the sorting and grouping that they need."""
