"""Array algorithms that know nothing of systems or methods."""
