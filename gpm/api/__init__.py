"""What users hold: graphs, patterns and results. `gpm` exports all that is public."""
