"""The points at which a match is planned, each with what is known by then."""
