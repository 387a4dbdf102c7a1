"""Pickles that name a class and not its module, so that the class may move without harm to them."""

import copyreg
import importlib
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_BY_NAME: dict[str, type] = {}


def stored(kind: Class) -> Class:
    """Mark a class that users may keep in a pickle. Its name and its fields must then stay."""
    _BY_NAME[kind.__name__] = kind
    copyreg.pickle(kind, _reduced)
    return kind


def _reduced(value: object) -> tuple[Any, ...]:
    """Return Python's own recipe for the value, with the class's name in place of the class."""
    recipe = value.__reduce_ex__(2)
    assert isinstance(recipe, tuple)
    constructor, arguments, *rest = recipe
    is_called = constructor is type(value)  # as an enumeration is; other classes use `__new__`
    arguments = arguments if is_called else arguments[1:]
    return restored, (type(value).__name__, is_called, *arguments), *rest


def restored(name: str, is_called: bool, *arguments: object) -> object:
    """Make an instance of the stored class of this name. Pickles name this function."""
    if name not in _BY_NAME:
        package = importlib.import_module("tbfa_jax")
        for public in package.__all__:  # between them, their modules import every stored class
            getattr(package, public)
    kind: Any = _BY_NAME[name]
    return kind(*arguments) if is_called else kind.__new__(kind, *arguments)
