"""Compiled kernels: how they are built and cached, and the vector type that they compute in."""
