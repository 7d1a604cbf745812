"""The Newton stage: a damped step from a linear solver, for roots and fits alike."""
