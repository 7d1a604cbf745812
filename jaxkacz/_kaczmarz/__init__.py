"""The parts of a Kaczmarz step: draw a sample, select rows from it, update x."""
