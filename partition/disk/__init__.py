"""The store, and output that appears whole or not at all."""
