"""Kernels that only the CPU runs, while a graph is read or generated."""
