"""Graphs from and to other libraries' objects. None of those libraries is imported until it is needed."""
