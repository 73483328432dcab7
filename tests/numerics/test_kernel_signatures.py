"""Kernels take a few named records, and not long lists of positional arguments."""

import ast
from pathlib import Path

import bqreg

MOST_ARGUMENTS = 7


def kernels():
    for path in Path(bqreg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list):
                yield f"{path}: {node.name}", len(node.args.posonlyargs + node.args.args)


def test_no_kernel_has_a_long_list_of_arguments():
    found = dict(kernels())
    assert len(found) > 50, "the search no longer finds the kernels"
    assert {name: count for name, count in found.items() if count > MOST_ARGUMENTS} == {}
