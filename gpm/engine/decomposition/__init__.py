"""Carries a decomposition out: see gpm/pattern/plans/decomposition."""
