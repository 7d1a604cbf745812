"""The one driver: it owns the loop, stopping, status and history."""
