"""From the edges that each rank has read or generated to a partitioned graph."""
