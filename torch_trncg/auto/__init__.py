"""The default method. policy.py says which of its stages runs when."""
