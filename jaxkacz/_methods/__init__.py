"""Methods: which stages, linear solvers and strategies to try on each kind of system."""
