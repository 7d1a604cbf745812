"""Turn a jaxpr into a `Program`, lifting its arrays and literals out as values.

Loops, branches and derivative rules are rebuilt around their lifted bodies. Any other operation
stays as it is, and what it holds becomes part of its key.
"""

import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxkacz._tracing import rules
from jaxkacz._tracing.keys import array_key, parameter_key
from jaxkacz._tracing.program import Program, Step

Body = Callable[..., list[Any]]


class Depth(NamedTuple):
    """How much to lift."""

    order: int  # of the derivatives whose custom rules are read now
    literals: bool = True


class Lifted(NamedTuple):
    program: Program
    values: list[Any]


# A jitted function is the same jaxpr each time. Its literals cannot change, so XLA may fold them.
_jitted: weakref.WeakKeyDictionary[Any, dict[int, Lifted]] = weakref.WeakKeyDictionary()


def lift(closed: Any, depth: Depth) -> Lifted:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values: list[Any] = []
    steps: list[Step] = []
    slots = {variable: slot for slot, variable in enumerate(jaxpr.invars)}
    count = len(slots)

    def add_value(value: Any) -> int:
        values.append(value)
        return -len(values)

    def add_step(step: Step, results: int) -> range:
        nonlocal count
        steps.append(step)
        count += results
        return range(count - results, count)

    def slot_of(atom: Any) -> int:
        if not isinstance(atom, Literal):
            return slots[atom]
        value = _as_array(atom.val, atom.aval)
        if depth.literals or value.ndim:
            return add_value(value)
        return add_step(Step(array_key(value), (), lambda: [value]), 1)[0]

    for variable, constant in zip(jaxpr.constvars, constants, strict=True):
        if isinstance(constant, jax.Ref):  # F reads a copy of what the reference holds now
            copy = Step("reference", (add_value(constant[...]),), lambda v: [jax.new_ref(v)])
            slots[variable] = add_step(copy, 1)[0]
        else:
            slots[variable] = add_value(_as_array(constant, variable.aval))

    for equation in jaxpr.eqns:
        key, run, needs = _operation(equation, depth)
        operands = (*map(add_value, needs), *map(slot_of, equation.invars))
        results = add_step(Step(key, operands, run), len(equation.outvars))
        slots.update(zip(equation.outvars, results, strict=True))

    outputs = tuple(map(slot_of, jaxpr.outvars))
    types = (*((v.shape, v.dtype) for v in values), *(v.aval for v in jaxpr.invars))
    return Lifted(Program(tuple(steps), outputs, types), values)


def _as_array(value: Any, kind: Any) -> Any:
    return value if isinstance(value, jax.Array) else np.asarray(value, kind.dtype)


def _bind(primitive: Any, parameters: dict[str, Any], context: Any, *operands: Any) -> list[Any]:
    with context.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(parameters))
    return list(results) if primitive.multiple_results else [results]


def _operation(equation: Any, depth: Depth) -> tuple[Hashable, Body, list[Any]]:
    """Its key, a function that runs it, and lifted values that go before its operands."""
    name, parameters = equation.primitive.name, equation.params
    original = partial(_bind, equation.primitive, parameters, equation.ctx)
    if name in rules.REBUILDERS:
        primal = lift(parameters["call_jaxpr"], depth._replace(order=0))
        lift_rule = partial(lift, depth=depth._replace(order=depth.order - 1))
        return rules.rebuild(equation, original, primal, lift_rule if depth.order else None)

    rebuilder = None if parameters.get("branches_platforms") else _REBUILDERS.get(name)
    bodies: dict[str, list[Lifted]] = {}

    def key_of(label: str, value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(key_of(label, item) for item in value)
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return parameter_key(value)
        if name == "jit":
            body = _lift_jitted(value, depth.order)
        else:
            body = lift(value, depth if rebuilder else depth._replace(literals=False))
        bodies.setdefault(label, []).append(body)
        return body.program if rebuilder else (body.program, *map(array_key, body.values))

    key = (equation.primitive, *((label, key_of(label, v)) for label, v in parameters.items()))
    values = [value for group in bodies.values() for body in group for value in body.values]
    if not (rebuilder and values):
        return key, original, []

    rebuilt = rebuilder(equation)
    shapes = {label: [(b.program, len(b.values)) for b in group] for label, group in bodies.items()}

    def run(*operands: Any) -> list[Any]:
        supply = iter(operands)
        ready = {
            label: [_closed(program, [next(supply) for _ in range(n)]) for program, n in group]
            for label, group in shapes.items()
        }
        return list(rebuilt(ready, list(supply)))

    return key, run, values


def _lift_jitted(jaxpr: Any, order: int) -> Lifted:
    known = _jitted.setdefault(jaxpr, {})
    if order not in known:
        known[order] = lift(jaxpr, Depth(order, literals=False))
    return known[order]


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
