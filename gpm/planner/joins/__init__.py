"""Plans the search for a pattern whose conditions relate its elements, one edge at a time."""
