"""Methods: `init` and `step` over a pytree state. None has an outer loop."""
