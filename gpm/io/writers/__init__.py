"""Rows and solutions, as files and on standard output."""
