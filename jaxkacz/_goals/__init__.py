"""Goals say when x is good enough: at a root, or at a minimum."""
