import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxkacz as jk


def F(x):
    return x - 1


X = np.zeros(4)

CASES = [
    (lambda: jk.rgfbk(2, 3), "`block_size` takes at most the sample size, here 2"),
    (lambda: jk.solve(F, X, jk.rgfbk(block_size=4)), "`block_size` takes at most .* here 3"),
    (lambda: jk.solve(F, X, jk.rgfbk(5)), "`sample_size` takes at most m.* here 4"),
    (lambda: jk.rgfbk(0), "`sample_size` takes a count"),
    (lambda: jk.rgfbk(1.5), "`sample_size` takes a count"),
    (lambda: jk.rgfbk(True), "`sample_size` takes a count"),
    (lambda: jax.jit(jk.rgfbk)(3), "`sample_size` .* traced"),
    (lambda: jk.rgfbk(relaxation=2), r"`relaxation` takes a number in \(0, 2\)"),
    (lambda: jk.rgfbk(relaxation=math.nan), "`relaxation`"),
    (lambda: jk.rgfbk(relaxation=jnp.ones(2)), "`relaxation`"),
    (lambda: jk.kaczmarz_step(0), "`relaxation`"),
    (lambda: jk.rgfbk(weights="uniform"), "`weights` takes 'residual'"),
    (lambda: jk.solve(F, X, jk.rgfbk(weights=jnp.sum)), "`weights` must return"),
    (lambda: jk.rgfbk(transform=optax.trace), "`transform` takes an Optax"),
    (lambda: jk.rbwnk(power=1), "`power`"),
    (lambda: jk.mrnabk(share=2), "`share`"),
    (lambda: jk.kaczmarz("capped", jk.updates.pseudoinverse), "`selection` takes a function"),
    (
        lambda: jk.solve(F, X, jk.kaczmarz(lambda s, key: s.order, jk.updates.averaged())),
        "`selection` must return a boolean mask",
    ),
    (lambda: jk.fallback(jk.rgfbk(), "lm"), "`fallback` takes a method"),
    (lambda: jk.solve(F, X, jk.rgfbk), "`method` takes .* Call it"),
    (lambda: jk.solve(F, X, atol=-1), "`atol` takes a number, at least 0"),
    (lambda: jk.solve(F, X, rtol=math.nan), "`rtol`"),
    (lambda: jk.solve(F, X, max_steps=-1), "`max_steps`"),
    (lambda: jk.solve(F, X, max_steps=2.5), "`max_steps`"),
    (lambda: jk.solve(F, X, history=True), "`history` takes an integer"),
    (lambda: jk.solve(F, X, key=0.5), "`key` takes"),
    (lambda: jk.solve(F, X, key=jax.random.split(jax.random.key(0))), "`key` takes one"),
    (lambda: jk.solve(F, []), "`x0` is empty"),
    (lambda: jk.solve(F, np.zeros(0)), "`x0` is empty"),
    (lambda: jk.solve(F, "one"), "`x0` takes numbers"),
    (lambda: jk.solve(F, {"act": jax.nn.relu, "w": X}), r"x0\['act'\] is .*eqx.partition"),
    (lambda: jk.solve(F, (X, jax.random.key(0))), r"x0\[1\] is"),
    (lambda: jk.init_least_squares(F, X, method=jk.rgfbk()), "`method` takes None, jk.newton"),
    (lambda: jk.covariance(F, X, has_aux=True), "F must return a pair"),
    (lambda: jk.poisson_residual(1j, 1), "take real numbers"),
    (lambda: jk.solve(3, X), "`F` must be callable"),
    (lambda: jk.solve(lambda x: None, X), "F returned None"),
    (lambda: jk.solve(lambda x: x[:0], X), "F returned no numbers"),
    (lambda: jk.solve(lambda x: x > 0, X), "F must return numbers"),
    (lambda: jk.solve(F, X, has_aux=True), "has_aux=True, F must return a pair"),
    (lambda: jk.solve(lambda x: np.sin(x), X), "NumPy.* Write it with jax.numpy"),
    (lambda: jk.solve(lambda x: math.cos(x), 1), "NumPy, math"),
    (lambda: jk.solve(lambda x: jax.pure_callback(np.sin, x, x), X), "pure_callback.*custom_vjp"),
    (lambda: jk.solve(F, X, bounds=(1, 0)), "`bounds` takes lower ≤ upper"),
    (lambda: jk.solve(F, X, bounds=1), "`bounds` takes a pair"),
    (lambda: jk.solve(F, X, bounds=(np.zeros(3), None)), "lower side of `bounds`"),
    (lambda: jk.solve(F, 1j, bounds=(0, 1)), "`bounds` needs a real `x0`"),
    (lambda: jk.rows(F, {"a": X, "b": X[:3]}), r"data\['a'\] .*\(4,\).*data\['b'\] .*\(3,\)"),
    (lambda: jk.rows(F, 3), "leading axis"),
    (lambda: jk.rows(None, X), "`f` must be callable"),
    (lambda: jk.rows(F, ([1, 2, 3], [1, 2])), r"\(3,\).*\(2,\)"),
    (lambda: jk.rows(F, np.array(["a", "b"])), "`data` takes numbers"),
    (lambda: jk.least_squares(F, X, loss="l1"), "`loss` takes one of 'linear'"),
    (lambda: jk.least_squares(F, X, f_scale=0), "`f_scale` takes a positive number"),
    (lambda: jk.least_squares(F, X, tol=-1), "`tol` takes a number"),
    (lambda: jk.newton(sparsity=[1, 0]), "`sparsity` takes a SciPy sparse or dense"),
    (lambda: jk.newton(preconditioner=np.eye(4)), "`preconditioner` takes a function"),
    (lambda: jk.newton(sparsity=np.eye(4), preconditioner=max), "not both"),
    (
        lambda: jk.solve(F, X, jk.newton(preconditioner=lambda x, r: r[1:])),
        "`preconditioner` must return the shapes of x",
    ),
    (lambda: jk.step(F, X), "`state` takes"),
    (lambda: jk.problems.h_equation(0), "`m` takes"),
    (lambda: jk.problems.h_equation(4, form="sparse"), "`form` takes"),
    (lambda: jk.theory.rate_bound(2, 1.2, eta=0.45), "`relaxation`"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
@pytest.mark.smoke
def test_error_names_the_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
