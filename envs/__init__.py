"""The model protocol, the two problems and the adapters. Public names are in `falp`."""
