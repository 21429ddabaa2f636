"""Cooperation between threads and between MPI ranks."""
