"""Run a notebook's cells in this process, and render each cell's value as Jupyter would: python THIS NOTEBOOK"""

import ast
import sys
from pathlib import Path

import nbformat

notebook = nbformat.read(sys.argv[1], as_version=4)
nbformat.validate(notebook)
names = {}
for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
    assert not cell.outputs, "Notebooks are stored without outputs."
    tree = ast.parse(cell.source)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, cell.id, "exec"), names)
    if last and (value := eval(compile(ast.Expression(last.value), cell.id, "eval"), names)) is not None:
        print(repr(value))
        if hasattr(value, "_repr_png_"):
            Path(f"{cell.id}.png").write_bytes(value._repr_png_())
        elif hasattr(value, "_repr_html_"):
            Path(f"{cell.id}.html").write_text(value._repr_html_())
