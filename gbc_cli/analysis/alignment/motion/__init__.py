"""Each view's own displacement, from its conjugate rays."""
