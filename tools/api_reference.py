"""Write docs/api.md from the docstrings: `python -m tools.api_reference`."""

import ast
import dataclasses
import inspect
import textwrap
from pathlib import Path
from types import ModuleType
from typing import Any

import nrmf_jax

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
_HEAD = """# API reference

All of the public surface, generated from the docstrings by `python -m tools.api_reference`. Whatever is not listed may
change. Shapes are [jaxtyping](https://docs.kidger.site/jaxtyping/) strings; [method.md](method.md) has the conventions.
[losses.md](losses.md#in-pytorch) has the functions of `nrmf_jax.torch`.
Results such as `Fit` are read by attribute, and may gain attributes.
"""
# The members that are left out, and so are not public.
_INTERNAL = {
    "BodyModel": ("stretch", "fits", "rest", "fold"),
    "Camera": ("in_world", "normalise"),
    "Joints": ("per_frame", "residuals", "loss"),
    "Markers": ("per_frame", "residuals", "loss", "unknowns", "regularisers", "sites"),
    "Observation": ("at",),
    "Prior": ("statistics", "fields", "heads", "initialiser", "dynamics", "motion"),
    "ReadOptions": ("given",),
    "Rotations": ("per_frame", "residuals", "loss"),
    "Take": ("source",),
}


def _outline(node: Any, scope: dict[str, Any]) -> str:
    """A definition's signature and docstring, and a class's public fields and methods."""
    doc = f'"""{ast.get_docstring(node)}"""' if ast.get_docstring(node) else "..."
    if isinstance(node, ast.ClassDef):
        hidden = _INTERNAL.get(node.name, ())
        lines = [line for line in doc.splitlines() if line.strip().partition(":")[0] not in hidden]
        for member in node.body:
            if isinstance(member, ast.Assign) and node.name == "Status":
                lines.append(ast.unparse(member))
            elif (
                isinstance(member, ast.AnnAssign)
                and (name := ast.unparse(member.target))[0] != "_"
                and name not in hidden
            ):
                optional = " = ..." if member.value and "default" in ast.unparse(member.value) else ""
                plain = member.value if isinstance(member.value, ast.Constant) else None
                lines.append(ast.unparse(ast.AnnAssign(member.target, member.annotation, plain, 1)) + optional)
            elif isinstance(member, ast.Expr) and member is not node.body[0]:  # a field's own docstring
                lines.append(f'"""{inspect.cleandoc(ast.literal_eval(member.value))}"""')
            elif isinstance(member, ast.FunctionDef) and member.name[0] != "_" and member.name not in hidden:
                lines += [] if node.name == "Prior" else [_outline(member, scope)]
        return f"class {node.name}:\n" + textwrap.indent("\n".join(lines), "    ")
    node.args.kw_defaults = [
        ast.Constant(scope[value.id]) if isinstance(value, ast.Name) else value for value in node.args.kw_defaults
    ]
    arguments = ast.unparse(node.args).replace("Floor", "float | Literal['estimate'] | None")
    result = ast.unparse(node.returns)
    marks = "".join(
        f"@{mark}\n" for mark in map(ast.unparse, node.decorator_list) if mark in ("property", "classmethod")
    )
    head = f"def {node.name}({arguments}) -> {result}:"
    if len(head) > 110:
        wrapped = textwrap.indent(textwrap.fill(arguments, 106), "    ")
        head = f"def {node.name}(\n{wrapped}\n) -> {result}:"
    return f"{marks}{head}\n{textwrap.indent(doc, '    ')}"


def _entry(value: Any, seen: set[type]) -> str:
    value = inspect.unwrap(value)
    blocks = [_outline(ast.parse(textwrap.dedent(inspect.getsource(value))).body[0], vars(inspect.getmodule(value)))]
    result = getattr(value, "__annotations__", {}).get("return")
    if dataclasses.is_dataclass(result) and result.__name__ not in nrmf_jax.__all__ and result not in seen:
        seen.add(result)
        blocks.append(_outline(ast.parse(inspect.getsource(result)).body[0], {}))
    return "```python\n" + "\n\n".join(blocks).replace("AnyArray", "Array") + "\n```\n"


def render(module: ModuleType = nrmf_jax) -> str:
    """The page's section for a module, followed by those of the modules that it exports."""
    members, seen = {name: getattr(module, name) for name in module.__all__}, set()
    parts = [_HEAD] if module is nrmf_jax else []
    parts.append(f"## {module.__name__}\n\n{inspect.getdoc(module)}\n")
    parts += [f"### {name}\n\n{_entry(value, seen)}" for name, value in members.items() if not inspect.ismodule(value)]
    return "\n".join(parts + [render(value) for value in members.values() if inspect.ismodule(value)])


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
