"""Many starts: race them, take the best, or keep one of each root."""
