"""Attributes in the forms that conditions use, conditions on one element, and the edges row by row."""
