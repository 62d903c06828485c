"""Columns of ids and labels: which to take, their types, and parsing them on a GPU."""
