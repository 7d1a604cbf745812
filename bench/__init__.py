"""Benchmarks. Run one as `python -m bench.NAME`; each prints Markdown tables."""
