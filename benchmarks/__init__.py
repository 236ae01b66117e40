"""The command line, the experiment grid and its report."""
