"""Takes the steps of one match."""
