"""Functions as they are at this moment: a structure to compile once, and values to pass in."""
