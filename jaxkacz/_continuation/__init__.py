"""Pseudo-arclength continuation. A point y of a branch is the flat x, and then the parameter."""
