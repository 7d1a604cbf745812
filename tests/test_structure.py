"""Imports point one way."""

import ast
from pathlib import Path

import jaxkacz

PACKAGE = Path(jaxkacz.__file__).parent
# Each part may import only from those before it. docs/architecture.md has the same order.
LAYERS = """
    _backend _numerics _checks _tracing _linear _blocks _systems _sparsity _goals _driver _kaczmarz
    _newton _sampled _methods _implicit _options _concluding _running _state _solve _fitting
    _covariance _stepping _optax _starts _explain _continuation selections updates theory problems
    plot optimistix __init__ __main__
""".split()


def imported_parts(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxkacz":
            for name in node.names:
                part = f"{node.module}.{name.name}".split(".")[1]
                yield part if part in LAYERS else "__init__"


def test_imports_point_one_way():
    wrong = [
        (str(file.relative_to(PACKAGE)), part)
        for file in PACKAGE.rglob("*.py")
        for part in imported_parts(file)
        if LAYERS.index(part) > LAYERS.index(Path(file.relative_to(PACKAGE).parts[0]).stem)
    ]
    assert wrong == []
