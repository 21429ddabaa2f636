"""Conjugate rays: two views that each see the other's source measure one line twice."""
