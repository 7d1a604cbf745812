"""Turn a jaxpr into a `Program`, lifting its arrays and literals out as values.

JAX's own loops and branches are rebuilt around their lifted bodies, where F has them directly. Any
other operation is opaque: it runs as it is, and all that it holds becomes part of its key.
"""

import os
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxkacz._tracing.indexing import indexed_sizes, with_explicit_modes
from jaxkacz._tracing.keys import Identity, array_key, value_key
from jaxkacz._tracing.program import Program, Step, bind

Body = Callable[..., list[Any]]

# The parameters that hold a derivative rule, as Python code that has yet to run.
_RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# The rules of functions such as `relu` read nothing but their arguments.
_PURE = tuple(
    os.path.join(jax.__path__[0], "_src", part) for part in ("nn", "numpy", "scipy", "lax")
)


class Lifted(NamedTuple):
    program: Program
    values: list[Any]


# A jitted function is the same jaxpr each time. Its literals cannot change, so XLA may fold them.
_sealed: weakref.WeakKeyDictionary[Any, Lifted] = weakref.WeakKeyDictionary()


def lift(closed: Any, literals: bool) -> Lifted:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values: list[Any] = []
    steps: list[Step] = []
    inputs = [*jaxpr.constvars[len(constants) :], *jaxpr.invars]  # a jaxpr may be open
    slots, count = {variable: slot for slot, variable in enumerate(inputs)}, len(inputs)

    def add_value(value: Any) -> int:
        values.append(value)
        return -len(values)

    def add_step(step: Step) -> range:
        nonlocal count
        steps.append(step)
        count += step.results
        return range(count - step.results, count)

    def slot_of(atom: Any) -> int:
        if not isinstance(atom, Literal):
            return slots[atom]
        value = _as_array(atom.val, atom.aval)
        if literals or value.ndim:
            return add_value(value)
        return add_step(
            Step(array_key(value), (), lambda: [value], fixed=frozenset([value.item()]))
        )[0]

    for variable, constant in zip(jaxpr.constvars, constants, strict=False):
        if isinstance(constant, jax.Ref):  # F reads a copy of what the reference holds now
            copy = Step("reference", (add_value(constant[...]),), lambda v: [jax.new_ref(v)])
            slots[variable] = add_step(copy)[0]
        else:
            slots[variable] = add_value(_as_array(constant, variable.aval))

    for equation in jaxpr.eqns:
        make_step, needs = _operation(equation, literals)
        operands = (*map(add_value, needs), *map(slot_of, equation.invars))
        slots.update(zip(equation.outvars, add_step(make_step(operands=operands)), strict=True))

    outputs = tuple(map(slot_of, jaxpr.outvars))
    types = (*((v.shape, v.dtype) for v in values), *(v.aval for v in inputs))
    rules = tuple(rule for step in steps for rule in step.rules)
    return Lifted(Program(tuple(steps), outputs, types, rules), values)


def _as_array(value: Any, kind: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, kind.dtype)


@jax.custom_jvp
def closed_over(value: Any) -> Any:
    """Once it is traced, a custom rule would silently drop the derivative in such a value."""
    return value


@closed_over.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "A custom_jvp or custom_vjp function closes over a value that is being differentiated, "
        "and its rule cannot cover that. Pass the value as an argument."
    )


def _bind(primitive: Any, parameters: dict[str, Any], context: Any, *operands: Any) -> list[Any]:
    closed = parameters["num_consts"] if _RULES & parameters.keys() else 0
    operands = (*map(closed_over, operands[:closed]), *operands[closed:])
    with context.manager:
        return bind(primitive, with_explicit_modes(primitive.name, parameters), *operands)


def _rebuilder(equation: Any, literals: bool) -> "Callable[[Any], Rebuilt] | None":
    name, parameters = equation.primitive.name, equation.params
    batched = name == "while" and parameters["cond_jaxpr"].out_avals[0].shape
    plain = literals and not batched and not parameters.get("branches_platforms")
    return _REBUILDERS.get(name) if plain or name == "jit" else None


def _operation(equation: Any, literals: bool) -> tuple[Callable[..., Step], list[Any]]:
    """Its step but for the operands, and lifted values that go before its own."""
    name, parameters = equation.primitive.name, equation.params
    rebuilder = _rebuilder(equation, literals)
    bodies, rules = dict[str, list[Lifted]](), list[Hashable]()

    def key_of(label: str, value: Any) -> Hashable:
        if label in _RULES:
            source = getattr(getattr(value, "debug_info", None), "func_filename", None) or ""
            rules.extend(
                [] if label == "out_trees" or source.startswith(_PURE) else [Identity(value)]
            )
            return source
        if isinstance(value, tuple | list):
            return tuple(key_of(label, item) for item in value)
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value_key(value)
        if rebuilder and name != "jit":
            body = lift(value, literals)
        elif (known := _sealed.get(value)) is None:
            body = _sealed[value] = lift(value, False)
        else:
            body = known
        bodies.setdefault(label, []).append(body)
        rules.extend(body.program.rules)
        return body.program.shape, *(() if rebuilder else map(array_key, body.values))

    mesh = jax.sharding.get_abstract_mesh()  # the operation will run under it again
    key = (equation.primitive, mesh, *((n, key_of(n, v)) for n, v in parameters.items()))
    every = [body for group in bodies.values() for body in group]
    fixed = frozenset().union(*(body.program.fixed for body in every))
    gathers = name in ("gather", "dynamic_slice") or any(body.program.gathers for body in every)
    values = [value for body in every for value in body.values]
    step = partial(
        Step,
        key,
        results=len(equation.outvars),
        rules=tuple(rules),
        fixed=fixed,
        gathers=gathers,
        name=name,
        is_integral=not equation.effects and all(map(_is_integral, equation.outvars)),
        indexed=indexed_sizes(equation),
        inlined=(every[0].program, len(values)) if name == "jit" else None,
    )
    if not (rebuilder and values):
        return partial(step, run=partial(_bind, equation.primitive, parameters, equation.ctx)), []

    rebuilt = rebuilder(equation)
    shapes = {label: [(b.program, len(b.values)) for b in group] for label, group in bodies.items()}

    def run(*operands: Any) -> list[Any]:
        supply = iter(operands)
        ready = {
            label: [_closed(program, [next(supply) for _ in range(n)]) for program, n in group]
            for label, group in shapes.items()
        }
        return list(rebuilt(ready, list(supply)))

    return partial(step, run=run), values


def _is_integral(variable: Any) -> bool:
    dtype = getattr(variable.aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biu"


def _closed(program: Program, values: Sequence[Any]) -> Body:
    return lambda *inputs: program(values, inputs)


Rebuilt = Callable[[dict[str, list[Body]], list[Any]], Sequence[Any]]


def _inline(equation: Any) -> Rebuilt:
    return lambda bodies, operands: bodies["jaxpr"][0](*operands)


def _checkpoint(equation: Any) -> Rebuilt:
    policy = equation.params["policy"]
    return lambda bodies, operands: jax.checkpoint(bodies["jaxpr"][0], policy=policy)(*operands)


def _switch(equation: Any) -> Rebuilt:
    return lambda bodies, operands: lax.switch(operands[0], bodies["branches"], *operands[1:])


def _while(equation: Any) -> Rebuilt:
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return lambda bodies, operands: lax.while_loop(
        lambda carry: bodies["cond_jaxpr"][0](*operands[:first], *carry)[0],
        lambda carry: bodies["body_jaxpr"][0](*operands[first:second], *carry),
        operands[second:],
    )


def _scan(equation: Any) -> Rebuilt:
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    body = equation.params["jaxpr"]

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.shape for a, b in zip(outer, inner, strict=True))

    # The shapes tell the operands apart; the parameters that do differ between JAX versions.
    carried = unstacked(equation.outvars, body.out_avals)
    end = unstacked(equation.invars, body.in_avals)

    def rebuilt(bodies: dict[str, list[Body]], operands: list[Any]) -> list[Any]:
        def advance(carry: list[Any], items: list[Any]) -> tuple[list[Any], list[Any]]:
            results = bodies["jaxpr"][0](*operands[: end - carried], *carry, *items)
            return results[:carried], results[carried:]

        last, stacked = lax.scan(advance, operands[end - carried : end], operands[end:], **options)
        return [*last, *stacked]

    return rebuilt


_REBUILDERS: dict[str, Callable[[Any], Rebuilt]] = {
    "jit": _inline,
    "remat2": _checkpoint,
    "cond": _switch,
    "while": _while,
    "scan": _scan,
}
