"""Kernels that search a partitioned graph depth-first, pulling in the remote rows that they need."""
