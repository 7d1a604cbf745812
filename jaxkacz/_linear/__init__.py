"""Linear solvers, for steps and derivatives alike. They know nothing of systems or methods."""
