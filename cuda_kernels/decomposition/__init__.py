"""Counting homomorphisms: sweeps for trees, and programs over sparse tables for bags."""
