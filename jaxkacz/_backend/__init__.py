"""What exists only for the sake of XLA: control flow, fusion, the host, and batches in tiles."""
