"""`jk.newton`: choose a linear solver for the Newton stage."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxkacz._backend.control import vary
from jaxkacz._blocks.solver import ByBlocks
from jaxkacz._driver.method import Attempt, Method, Origin
from jaxkacz._linear import dense
from jaxkacz._linear.iterated import Iterated
from jaxkacz._linear.operator import Linear, Operator
from jaxkacz._linear.pattern import Pattern
from jaxkacz._linear.solvers import LinearSolver
from jaxkacz._linear.sparse import SparseLU
from jaxkacz._linear.steps import Dense, StepSolver
from jaxkacz._linear.superlu import fill_per_row
from jaxkacz._methods.newton_attempts import (
    NewtonAttempt,
    dense_solver,
    first_for_root,
    newton_attempts,
    newton_for_root,
)
from jaxkacz._newton.strategies import (
    LEVENBERG_MARQUARDT,
    LINE_SEARCH,
    PSEUDO_TRANSIENT,
    equilibrated,
)
from jaxkacz._systems import derivatives
from jaxkacz._systems.calling import capture_call
from jaxkacz._systems.function import abstract
from jaxkacz._systems.system import System
from jaxkacz._tracing.capture import is_eager
from jaxkacz._tracing.program import Captured

# Up to this many unknowns a dense step is cheap enough to spare the user a pattern inside `jit`.
_DENSE_UP_TO = 256
# A guess at what a user's preconditioner costs, in products with J.
_PRECONDITIONER_COST = 4
# The default takes a sparse factorisation unasked only up to this size.
_MOST_FACTOR_ENTRIES = 2**25
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Preconditioned(LinearSolver):
    """The user's approximate inverse, on flat vectors."""

    inverse: Captured
    varying: frozenset[Any] = field(metadata=_STATIC)

    applications: ClassVar[int] = 400
    keeps: ClassVar[bool] = True
    forcing: ClassVar[float] = 1e-2

    def _maps(self, A: Operator) -> tuple[Linear, Linear | None]:
        """The inverse, and its transpose if JAX can take that."""

        def inverse(residual: Array) -> Array:
            return self.inverse(*vary((A.source, residual), self.varying))

        return inverse, derivatives.transpose(inverse, A.image, A.source)

    def normal_inverse(self, A: Operator, columns: Array) -> Linear | None:
        inverse, mirrored = self._maps(A)
        # A square J comes here only with damping, and then this is a poor inverse.
        if mirrored is None or A.image.size == A.source.size:
            return None
        return lambda gradient: columns * inverse(mirrored(columns * gradient))

    def solve(
        self, factors: Any, A: Operator, target: Array, tolerance: Array, transposed: bool
    ) -> tuple[Array, Array | int]:
        inverse, mirrored = self._maps(A)
        # One that JAX cannot transpose serves as it is, which is right if J is symmetric.
        return (mirrored if transposed and mirrored else inverse)(target), _PRECONDITIONER_COST


def _suits_dense(system: System) -> bool:
    return system.unknowns <= _DENSE_UP_TO and system.entries <= 2**20


def _preconditioned(
    preconditioner: Callable[..., Any], system: System, args: Any
) -> Preconditioned:
    layout = system.form.unknowns

    def call(given: Any, x: Array, residual: Array) -> Array:
        result = given[0](system.unflatten(x), system.as_output(residual), *given[1])
        shapes = tuple(jnp.shape(leaf) for leaf in jax.tree.leaves(result))
        if shapes != layout.shapes:
            raise ValueError(
                f"`preconditioner` must return the shapes of x, {layout.shapes}; got {shapes}."
            )
        return system.flatten(result)

    sizes = system.unknowns, system.equations
    types = (
        abstract(jax.ShapeDtypeStruct((size,), system.dtype), system.form.varying) for size in sizes
    )
    inverse, _ = capture_call(
        "`preconditioner`", call, (preconditioner, args), *types, mesh=system.form.mesh
    )
    return Preconditioned(inverse, system.form.varying)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NewtonMethod(Method):
    pattern: Pattern | None = field(metadata=_STATIC)
    preconditioner: Callable[..., Any] | None = field(metadata=_STATIC)

    def prepared(self, system: System, find_pattern: Callable[[], Any]) -> "NewtonMethod":
        # Finding a pattern needs F's values, so inside `jit` any other solver that serves is used.
        is_dense = _suits_dense(system) and (system.unknowns <= dense.SMALL or not is_eager())
        if is_dense or self.pattern is not None or self.preconditioner is not None:
            return self
        if system.reads_few and not (system.is_square and is_eager()):
            return self
        return replace(self, pattern=find_pattern())

    def solver(self, system: System, args: tuple[Any, ...], is_root: bool) -> StepSolver:
        if self.preconditioner is not None:
            return Iterated(_preconditioned(self.preconditioner, system, args))
        shape = system.equations, system.unknowns
        if self.pattern is not None and self.pattern.shape != shape:
            raise ValueError(
                f"`sparsity` takes the shape of J, here {shape}; got {self.pattern.shape}."
            )
        if self.pattern is None and system.reads_few and not _suits_dense(system):
            return ByBlocks(may_call_host=True, weighs=is_root)
        if self.pattern is None or system.unknowns <= dense.SMALL:
            return dense_solver(system, is_root)
        return Iterated(SparseLU(self.pattern))

    def attempts(self, system: System, args: tuple[Any, ...]) -> list[Attempt]:
        solver = self.solver(system, args, is_root=True)
        if isinstance(solver, Dense | ByBlocks):
            return newton_for_root(system, solver)
        first = first_for_root(solver)
        transient = [NewtonAttempt(equilibrated(PSEUDO_TRANSIENT), Origin.X0, 100, 1000)]
        return newton_attempts(
            solver,
            NewtonAttempt(first, most_effort=1000),
            NewtonAttempt(first, Origin.RETRY),
            *(transient if system.is_square and self.pattern is not None else []),
            NewtonAttempt(equilibrated(LINE_SEARCH), Origin.X0),
            NewtonAttempt(LEVENBERG_MARQUARDT),
            NewtonAttempt(LEVENBERG_MARQUARDT, Origin.X0),
        )


def sparse_newton(system: System, prepare: Callable[[Method], Any]) -> Method | None:
    """`newton()` for a system that the default solves by iteration, if its factors stay small."""
    if not system.is_square or system.unknowns <= dense.MODERATE or system.sharded:
        return None
    try:
        method = prepare(newton())
    except ValueError:  # J is dense, or not finite
        return None
    if method.pattern is None:
        return None
    return (
        method if fill_per_row(method.pattern) * system.unknowns <= _MOST_FACTOR_ENTRIES else None
    )


def newton(*, sparsity: Any = None, preconditioner: Callable[..., Any] | None = None) -> Method:
    """Safeguarded Newton steps, for sparse systems such as grids, networks and PDEs.

    Without arguments it is dense for small n. Otherwise it finds J's pattern, and factors J with
    SciPy's SuperLU in a host callback. That fills in too much on large 3D grids and is slow from a
    GPU: there, give a `preconditioner`.

    Args:
        sparsity: What `jk.sparsity` gave, or any SciPy sparse or dense m × n array whose nonzeros
            cover J's. It is needed inside `jit`.
        preconditioner: `preconditioner(x, r, *args)` returns about J(x)⁻¹r, shaped like x, and is
            linear in r. The method is then matrix-free, and has no callback.
    """
    if preconditioner is not None and not callable(preconditioner):
        raise TypeError(
            f"`preconditioner` takes a function of (x, r, *args); got {preconditioner!r}."
        )
    if sparsity is None:
        return NewtonMethod(None, preconditioner)
    if preconditioner is not None:
        raise ValueError("Give `sparsity` to factor J, or `preconditioner` to iterate; not both.")
    if isinstance(sparsity, jax.core.Tracer):
        raise TypeError("`sparsity` takes an array that is known when compiling; got a traced one.")
    matrix = sparsity if scipy.sparse.issparse(sparsity) else np.asarray(sparsity)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biufc":
        raise TypeError(f"`sparsity` takes a SciPy sparse or dense m × n array; got {sparsity!r}.")
    return NewtonMethod(Pattern(matrix), None)
