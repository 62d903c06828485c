"""Sorting, numbering, grouping and exchanging long arrays, from one source for NumPy and CuPy."""
