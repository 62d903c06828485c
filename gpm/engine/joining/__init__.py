"""Matches edge by edge, for conditions that relate elements and for edges with their repeats."""
