"""What the commands, the planner and the benchmarks share: jobs, typed values and output."""
