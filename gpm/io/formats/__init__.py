"""One reader for each format. gpm/io/names.py lists them."""
