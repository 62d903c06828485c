"""Ranking, incremental search and exploratory search, built on the engine."""
