"""The loop that runs an algorithm, and the plan and steps that the paper's agents share."""
