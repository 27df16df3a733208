"""A formula's twin: the same code, among globals that Triton can read."""

import ast
import inspect
import textwrap
from collections.abc import Callable
from functools import cache
from types import FunctionType, ModuleType
from typing import Any

import triton
import triton.language as tl

from lowlight_torch._kernels import cell_words, words
from lowlight_torch._kernels.tiles import IS_INTERPRETED

_WORDS = words.WORDS | cell_words.WORDS
_READABLE = (ast.Assign, ast.Return, ast.Expr, ast.Name, ast.Constant, ast.Tuple, ast.Call)
_READABLE += (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Attribute, ast.AugAssign)


@cache
def twin_of(function: Callable[..., Any]) -> Any:
    """The word of the same name, if there is one, and otherwise the function's own source."""
    if isinstance(function, type(words.sin)):
        return function
    function = inspect.unwrap(function)
    name, module = function.__name__.lstrip("_"), function.__module__ or ""
    if module.startswith(("torch", "lowlight_torch")) and name in _WORDS:
        return _WORDS[name]
    if not isinstance(function, FunctionType) or function.__closure__ or module.startswith("torch"):
        raise TypeError(f"a formula cannot call {name}: it is neither a word nor a plain function")
    tree: Any = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    # Triton looks up the names in annotations too, and any of its types serves for them.
    names: dict[str, Any] = dict.fromkeys(("Tensor", "Setting", "Constant", "Any"), tl.tensor)
    names |= {"Window": tl.tuple, "Table": tl.tuple, "tl": tl, "__name__": module}
    for part in (*tree.body, *tree.args.defaults):
        for node in ast.walk(part):
            _bind(node, function, names)
    defaults = function.__defaults__
    return triton.jit(FunctionType(function.__code__, names, None, defaults))


def _bind(node: ast.AST, function: FunctionType, names: dict[str, Any]) -> None:
    """Give a global that the node names its Triton form, or say why Triton cannot read the node."""

    def global_named(node: ast.AST) -> Any:
        is_global = isinstance(node, ast.Name) and node.id not in function.__code__.co_varnames
        return (
            function.__globals__.get(getattr(node, "id", ""), NotImplemented) if is_global else None
        )

    if not isinstance(node, ast.stmt | ast.expr):
        return
    arguments = inspect.signature(function).parameters
    if isinstance(node, ast.Attribute) and isinstance(
        module := global_named(node.value), ModuleType
    ):
        name = ast.unparse(node.value)
        twin = names.setdefault(name, ModuleType(f"twin of {name}"))
        setattr(twin, node.attr, _in_triton(getattr(module, node.attr)))
    elif (
        not isinstance(node, _READABLE)
        or isinstance(node, ast.Attribute)
        # A tensor would change in place, for the caller too, and a block would not.
        or (isinstance(node, ast.AugAssign) and ast.unparse(node.target) in arguments)
        or isinstance(getattr(node, "op", None), ast.Pow | ast.Mod | ast.FloorDiv | ast.MatMult)
        or (value := global_named(node)) is NotImplemented
    ):
        raise TypeError(
            f"Triton cannot read `{ast.unparse(node).splitlines()[0]}` in {function.__name__}. A "
            "formula has no methods, slices, loops, branches, built-ins, **, % or //, and changes "
            f"no argument; use the functions {', '.join(_WORDS)}"
        )
    elif isinstance(node, ast.Name) and value is not None and not isinstance(value, ModuleType):
        names[node.id] = _in_triton(value)


def _in_triton(value: Any) -> Any:
    if callable(value):
        return twin_of(value)
    if not isinstance(value, int | float | tuple):
        raise TypeError(f"a formula's constants are numbers or tuples, got {type(value).__name__}")
    return value if IS_INTERPRETED else tl.constexpr(value)
