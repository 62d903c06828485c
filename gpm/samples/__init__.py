"""Generated graphs that gpm searches by itself: the demo and the self-test."""
