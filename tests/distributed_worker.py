"""One of the two processes of the distributed test. It holds half of the rows."""

import sys

import jax
import numpy as np

import jaxkacz as jk

if __name__ == "__main__":
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=60,
    )
    sharding = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), jax.P("rows"))
    root = np.arange(1.0, 7) / 6
    matrix = np.random.default_rng(rank).normal(size=(2000, 6))
    matrix[:, rank] = 0  # neither process could find the root alone
    data = jax.make_array_from_process_local_data(sharding, (matrix, matrix @ np.sinh(root)))

    def residual(x, matrix, target):
        return matrix @ jax.numpy.sinh(x) - target

    for F, args in [(jk.rows(lambda x, row: residual(x, *row), data), ()), (residual, data)]:
        solution = jk.solve(F, np.zeros(6), jk.rgfbk(), args=args)
        np.testing.assert_allclose(solution.x, root, atol=1e-6)
        print(solution)
    jax.distributed.shutdown()
