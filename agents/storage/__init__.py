"""Saved agents: the file format, its migrations, and atomic writes."""
