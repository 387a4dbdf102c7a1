"""Small operations on pytrees.

A pytree as one vector, in the order of `ravel_pytree`, with a name for each entry.
"""

import json
import math
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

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


_MOST_LISTED = 6  # entries of one leaf


def as_vector(tree: Any) -> Any:
    """Concrete leaves are joined in NumPy, since each of JAX's eager operations would compile."""
    xp = np if is_concrete(tree) else jnp
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class Layout(NamedTuple):
    """Where the leaves lie in the vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]  # such as "modes[0].loadings"

    @property
    def sizes(self) -> list[int]:
        return list(map(math.prod, self.shapes))

    def leaves(self, vector: Any) -> list[Any]:
        ends = np.cumsum(self.sizes).tolist()
        places = zip([0, *ends], ends, self.shapes, strict=False)
        return [vector[start:end].reshape(shape) for start, end, shape in places]

    def tree(self, vector: Any) -> Any:
        if isinstance(vector, jax.Array) and is_concrete(vector) and len(vector.devices()) == 1:
            device = vector.sharding if vector.committed else None
            return jax.device_put(self.tree(np.asarray(vector)), device)
        return self.structure.unflatten(self.leaves(vector))

    def names(self) -> list[str]:
        """That of each entry, such as "loadings[2,0]"."""
        return [
            path + (f"[{','.join(map(str, index))}]" if index else "")
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def describe(self, mask: np.ndarray) -> str:
        """These entries in words: a whole leaf by its path, and a few entries by their names."""
        words = []
        names, masks = self.leaves(np.array(self.names())), self.leaves(np.asarray(mask))
        for path, own, chosen in zip(self.paths, names, masks, strict=True):
            if chosen.size and chosen.all():
                words.append(path)
            elif chosen.any():
                more = int(chosen.sum()) - _MOST_LISTED
                words += [*own[chosen][:_MOST_LISTED], *[f"{more} more of {path}"] * (more > 0)]
        return ", ".join(words)


def layout_of_tree(tree: Any, root: str) -> Layout:
    """A path begins with `root` only where no key or field names it."""

    def spelled(path: Any) -> str:
        steps = (
            f"[{k.idx}]" if hasattr(k, "idx") else f".{jax.tree_util.keystr((k,), simple=True)}"
            for k in path
        )
        text = "".join(steps)
        return text[1:] if text.startswith(".") else root + text

    pairs, structure = jax.tree.flatten_with_path(tree)
    shapes = tuple(tuple(np.shape(leaf)) for _, leaf in pairs)
    return Layout(structure, shapes, tuple(spelled(path) for path, _ in pairs))
