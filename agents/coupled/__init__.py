"""Small problems that are linked only by shared limits: their model, prices and policy."""
