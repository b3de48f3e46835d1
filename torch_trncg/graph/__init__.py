"""What the autograd graph of a loss reveals: its heads, its layers and their rows."""
