"""How the members of a `vmap` run together on the CPU."""
