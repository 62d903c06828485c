"""Kernels that check, sample, select and compact what is left of a graph."""
