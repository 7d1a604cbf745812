"""Kernels and passes over memory in one RGFBK step on an A100. It compiles, and runs nothing.

No device is needed, only the CUDA plugin of JAX's version, in an environment of its own:

    pip install --no-deps jax-cuda13-plugin==0.10.2 jax-cuda13-pjrt==0.10.2
    pip install --no-deps nvidia-cuda-nvcc nvidia-nvvm
"""

import math
import os
import re
from collections import Counter

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jaxkacz as jk
from bench.harness import table
from bench.step_cost import bare_loop

M = 10**7
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 85 * 10**9,
}


def F(x):
    """The tanh shows which loop is the step."""
    return 3 * x - jnp.roll(x, 1) + jnp.tanh(x) - 1


def size_in_bytes(types):
    arrays = re.findall(r"(?:pred|[fsu](\d+))\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )


class Module:
    """The computations of a compiled program, as lists of `(name, types, operation, rest)`."""

    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if head := re.match(r"(?:ENTRY )?%(\S+) \(", line):
                current = self.computations[head[1]] = []
            elif found := re.match(r" +(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*)", line):
                current.append(found.groups())

    def called(self, name, attribute):
        pattern = attribute + r"=%([\w.-]+)"
        return [
            callee for *_, rest in self.computations[name] for callee in re.findall(pattern, rest)
        ]

    def has_tanh(self, name):
        own = any(operation == "tanh" for _, _, operation, _ in self.computations[name])
        return own or any(map(self.has_tanh, self.called(name, "(?:calls|body)")))

    def cost(self, name):
        """The costliest branch counts, and a loop of unknown length counts once."""
        types, total = {result: kind for result, kind, *_ in self.computations[name]}, Counter()
        for _, kind, operation, rest in self.computations[name]:
            if operation in ("fusion", "custom-call", "copy", "sort"):
                read = "".join(
                    types[operand] for operand in re.findall(r"%([\w.-]+)", rest.split(")")[0])
                )
                total.update(kernels=1, traffic=size_in_bytes(kind + read))
            elif operation == "while":
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
                body = self.cost(re.search(r"body=%([\w.-]+)", rest)[1])
                total.update(
                    {key: value * (int(turns[1]) if turns else 1) for key, value in body.items()}
                )
                total.update(waits=not turns)
            elif operation == "conditional":
                branches = re.findall(r"%([\w.-]+)", rest.split(")", 1)[1])
                total += max(map(self.cost, branches), key=lambda cost: cost["kernels"])
                total.update(waits=1)
        return total

    def step(self):
        loops = [body for name in self.computations for body in self.called(name, "body")]
        innermost = [
            b
            for b in loops
            if self.has_tanh(b) and not any(map(self.has_tanh, self.called(b, "body")))
        ]
        return max(map(self.cost, innermost), key=lambda cost: cost["kernels"])


def main():
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }}"
    target += ' platform_name: "CUDA" device_description_str: "A100"'
    (device,) = topologies.get_topology_desc(
        "a100", "cuda", target_config=target, topology="1x1x1"
    ).devices
    x0 = jax.ShapeDtypeStruct((M,), "float32", sharding=jax.sharding.SingleDeviceSharding(device))
    solves = {
        "bare": bare_loop(F, 100),
        "exact": lambda x: jk.solve(F, x, jk.rgfbk(), atol=1e-6).x,
        "`exact=False`": lambda x: jk.solve(F, x, jk.rgfbk(exact=False), atol=1e-6).x,
    }
    costs = {
        name: Module(jax.jit(solve).lower(x0).compile().as_text()).step()
        for name, solve in solves.items()
    }
    table(
        f"One step at m = {M:,} in float32, compiled for an A100",
        ["step", "kernels", "vectors read or written", "waits for the host"],
        [
            [name, cost["kernels"], cost["traffic"] / (4 * M), cost["waits"]]
            for name, cost in costs.items()
        ],
    )


if __name__ == "__main__":
    main()
