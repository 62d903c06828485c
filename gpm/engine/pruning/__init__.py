"""The candidates of a search, and the steps that shrink them."""
