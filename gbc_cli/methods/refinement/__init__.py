"""A few iterations, with the direct method as their preconditioner."""
