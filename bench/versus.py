"""`accelerated()` against SciPy, Optimistix and JAXopt."""

import re
import sys

import jaxkacz as jk
from bench import systems
from bench.comparison import compare, fastest_peer, solver
from bench.harness import start, table
from jaxkacz import problems

# A name, the system, and the seconds that a peer may take.
CASES = {
    "Broyden, m = 10⁶": (lambda: systems.packed(problems.broyden(10**6)), 4),
    "H-equation, m = 10⁴, c = 0.9": (lambda: systems.packed(problems.h_equation(10**4)), 3),
    "H-equation, m = 10⁴, c = 0.9999": (
        lambda: systems.packed(problems.h_equation(10**4, 0.9999)),
        3,
    ),
    "rotation, n = 2000": (lambda: systems.rotation(2000), 1),
    "underdetermined, 1000 × 10⁴": (lambda: systems.underdetermined(1000, 10**4), 2),
    "phase retrieval, 20,000 × 200": (lambda: systems.phase_retrieval(20_000, 200), 2),
    "Bratu 256², preconditioned": (lambda: systems.bratu(256, True), 1),
    "Bratu 256², as it is": (lambda: systems.bratu(256, False), 6),
}
QUICK = {"rotation, n = 20": (lambda: systems.rotation(20), 0.2)}


def main():
    options = start(__doc__, only={"default": "", "help": "run the cases whose name matches this"})
    summary, details = [], {}
    for name, (build, limit) in (QUICK if options.quick else CASES).items():
        if not re.search(options.only, name):
            continue
        print(name, file=sys.stderr)
        F, x0, args = build()
        ours = {"accelerated": solver(F, jk.accelerated())}
        # Several of these are close and short, so five rounds would leave the order to noise.
        times, compile_times = compare(F, x0, args, ours, limit=limit, rounds=12)
        own, (peer, time) = times["accelerated"], fastest_peer(times, ours)
        result = (
            [1e3 * own, peer, 1e3 * time, time / own]
            if own
            else ["failed", peer, 1e3 * time, "loss"]
        )
        summary.append([name, *result, compile_times["accelerated"]])
        details[name] = {peer: "–" if time is None else 1e3 * time for peer, time in times.items()}

    heads = [
        "system",
        "`accelerated` (ms)",
        "fastest peer",
        "its time (ms)",
        "speed-up",
        "compile (s)",
    ]
    table("Against the fastest peer that converges", heads, summary)
    names = sorted({peer for times in details.values() for peer in times} - {"accelerated"})
    table(
        "Every peer (ms), by system in the order above. –: missed the tolerance; blank: not run",
        ["peer", *range(1, len(details) + 1)],
        [[peer, *(times.get(peer, "") for times in details.values())] for peer in names],
    )


if __name__ == "__main__":
    main()
