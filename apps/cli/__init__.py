"""The `falp` command. Each module beside `main` adds a group of subcommands."""
