"""Models of environments that were written without one."""
