"""Solvers that see vectors and a matrix or its product, and nothing of models."""
