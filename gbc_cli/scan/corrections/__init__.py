"""From what a detector stores to line integrals."""
