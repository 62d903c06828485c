"""Reading and writing. A graph comes in through shards.py, and a pattern through patterns.py."""
