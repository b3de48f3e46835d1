"""What the autograd graph of a loss reveals about its curvature, and solvers that use it."""
