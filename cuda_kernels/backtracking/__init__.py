"""Kernels that search a graph which is all on one rank."""
