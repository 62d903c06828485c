"""The operators above a match."""
