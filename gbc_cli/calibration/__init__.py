"""Finding the corrections that turn a detector's counts into line integrals."""
