"""Counting without visiting: mappings as a signed sum of homomorphism counts, each a dynamic program."""
