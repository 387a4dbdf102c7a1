"""Small operations on pytrees."""

import json
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from tbfa_jax.runtime.unstable import is_tracer

T = TypeVar("T")
PyTree: TypeAlias = Any  # arrays in any nesting of containers, which Python's types cannot express


def is_concrete(*trees: Any) -> bool:
    """Whether every value can be read now, which under a transform it cannot."""
    return not any(map(is_tracer, jax.tree.leaves(trees)))


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _with_tuples(value: Any) -> Any:
    return tuple(map(_with_tuples, value)) if isinstance(value, list) else value


def exportable(kind: type[T]) -> type[T]:
    """Let `jax.export` serialise functions that take or give this pytree type.

    The name is written into users' files, so it leaves out the module, which may change.
    """
    name = f"tbfa_jax.{kind.__name__}"
    if issubclass(kind, tuple):
        return jax.export.register_namedtuple_serialization(kind, serialized_name=name)
    return jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(static).encode(),
        deserialize_auxdata=lambda text: _with_tuples(json.loads(text)),
    )
