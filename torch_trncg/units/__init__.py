"""Each parameter's own scale, so that no result depends on the units that it is given in."""
