"""Threads, memory, progress, random streams and array helpers."""
