"""Correct digits of `least_squares` and `covariance` on NIST's nonlinear regression sets."""

import ast
import operator
import re
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxkacz as jk
from bench.harness import start, table

FUNCTIONS = {name: getattr(jnp, name) for name in ("exp", "log", "sin", "cos", "arctan")}
OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


def evaluate(node, names):
    match node:
        case ast.Constant(value):
            return value
        case ast.Name(name):
            return names[name]
        case ast.UnaryOp(ast.USub(), operand):
            return -evaluate(operand, names)
        case ast.BinOp(left, operation, right):
            return OPERATORS[type(operation)](evaluate(left, names), evaluate(right, names))
        case ast.Call(ast.Name(name), [argument]):
            return FUNCTIONS[name](evaluate(argument, names))
    raise ValueError(f"A model has something unknown in it: {ast.unparse(node)}")


def read_set(path):
    """F, the two starts, the certified parameters and their standard errors."""
    text = path.read_text(encoding="latin-1")
    model = re.search(r"^ *((?:log\[y\]|y) *=.*?)\+ +e *$", text, re.M | re.S)[1]
    response, formula = " ".join(model.translate(str.maketrans("[]", "()")).split()).split("=")
    tree = ast.parse(f"{formula.strip()} - {response}", mode="eval").body
    heads, *lines = text.rsplit("Data:", 1)[1].strip().splitlines()
    names = dict(zip(heads.split(), np.loadtxt(lines).T, strict=True)) | {"pi": np.pi}

    def F(b):
        return evaluate(tree, names | {f"b{index + 1}": value for index, value in enumerate(b)})

    return F, *np.loadtxt(re.findall(r"^ *b\d+ *=(.*)$", text, re.M)).T


def digits(found, certified):
    """Of the worst entry. The certified values have 11."""
    return float(-np.log10(max(np.max(np.abs(found / certified - 1)), 1e-11)))


def main():
    folder = start(
        __doc__, folder={"type": Path, "required": True, "help": "of the .dat files"}
    ).folder
    rows = []
    for path in sorted(folder.glob("*.dat")):
        F, *starts, certified, errors = read_set(path)
        for number, x0 in enumerate(starts, 1):
            with warnings.catch_warnings(action="ignore", category=jk.ConvergenceWarning):
                fit = jk.least_squares(F, x0)
            spread = np.sqrt(np.diag(jk.covariance(F, fit.x)))
            found = digits(fit.x, certified), digits(spread, errors)
            rows.append([path.stem, number, bool(fit.success), int(fit.steps), *found])
    table("Correct digits", ["set", "start", "success", "steps", "parameters", "errors"], rows)
    parameters, errors = np.array([row[-2:] for row in rows]).T
    table(
        "In all",
        ["fits", "successes", "fewest digits", "mean digits", "fewest in a standard error"],
        [
            [
                len(rows),
                sum(row[2] for row in rows),
                parameters.min(),
                parameters.mean(),
                errors.min(),
            ]
        ],
    )


if __name__ == "__main__":
    main()
