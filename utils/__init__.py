"""What knows nothing of decision problems: threads, progress, deadlines and argument checks."""
