"""Carries a decomposition out: see gpm/planner/decomposition."""
