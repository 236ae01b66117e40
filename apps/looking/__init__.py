"""Tables and figures of what a policy does. pandas and Matplotlib are loaded only when needed."""
