"""One short example for each published record. The optimizer stays on its defaults."""
