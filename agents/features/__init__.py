"""Families of basis functions, the coordinates that they see, and drawn bases."""
