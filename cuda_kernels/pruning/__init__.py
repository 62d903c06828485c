"""Kernels that check, survey, select and compact what is left of a graph."""
