"""What all agents share: the loop of a fit, selection, stopping rules, checks and evaluation."""
