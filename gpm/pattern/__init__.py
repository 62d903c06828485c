"""Patterns: model, syntax, symmetries, constraints and plans. Pure Python; no graph is in sight."""
