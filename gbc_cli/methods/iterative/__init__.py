"""Ordered subsets with momentum, on the measured rays of any geometry."""
