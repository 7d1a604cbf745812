"""Stages for many rows, which read the data in samples and passes."""
