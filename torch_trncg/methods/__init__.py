"""One outer iteration a file. A method sees an objective, and never a closure or a module."""
