"""Rows that read few unknowns: J as a small block for each row, and solvers for that."""
