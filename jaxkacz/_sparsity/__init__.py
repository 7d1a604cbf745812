"""Find the pattern of a sparse Jacobian from F alone."""
