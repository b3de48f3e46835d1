"""The Jacobian J of one graph, and the systems that are solved with it."""
