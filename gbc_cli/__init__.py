"""Cone-beam CT reconstruction by global backprojection-convolution."""
