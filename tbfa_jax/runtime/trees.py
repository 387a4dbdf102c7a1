"""Small operations on pytrees, and a pytree as one vector with a name for each entry.

A pytree is JAX's word for arrays in nested containers, such as `Params` or a user's θ.

The vector has the order of `jax.flatten_util.ravel_pytree`. That function is not called, because
outside `jit` it compiles several small programs for each new shape, and so does its inverse.
"""

import json
import math
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath, PyTreeDef, SequenceKey, keystr

from tbfa_jax.runtime import unstable

T = TypeVar("T")
PyTree: TypeAlias = unstable.PyTree  # arrays in any nesting of containers
_Vector: TypeAlias = np.ndarray | jax.Array

_MOST_LISTED = 6  # entries of one leaf that a message names


def is_concrete(*trees: PyTree) -> bool:
    """Return whether every value can be read now, which under a transform it cannot."""
    return not any(map(unstable.is_tracer, jax.tree.leaves(trees)))


def choose(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Apply `jnp.where` to each pair of leaves of two pytrees with one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def take(tree: T, index: object) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def _with_tuples(value: object) -> object:
    """Turn JSON's lists back into tuples, since the static part of a pytree must be hashable."""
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


def as_vector(tree: PyTree) -> Any:
    """Return all entries of a pytree as one vector, which is NumPy's unless a leaf is traced."""
    xp = np if is_concrete(tree) else jnp
    return xp.concatenate([xp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


class TreeLayout(NamedTuple):
    """Where the leaves of a pytree lie in its vector, and what they are called."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    paths: tuple[str, ...]  # such as "modes[0].loadings"

    @property
    def sizes(self) -> list[int]:
        """The number of entries in each leaf."""
        return list(map(math.prod, self.shapes))

    def leaves(self, vector: _Vector) -> list[PyTree]:
        """Cut a vector into the leaves, each in its shape."""
        leaves, start = [], 0
        for size, shape in zip(self.sizes, self.shapes, strict=True):
            leaves.append(vector[start : start + size].reshape(shape))
            start += size
        return leaves

    def tree(self, vector: _Vector) -> PyTree:
        """Return the pytree whose entries are this vector's. It undoes `as_vector`."""
        if isinstance(vector, jax.Array) and is_concrete(vector) and len(vector.devices()) == 1:
            # Cut it in NumPy, since JAX would compile a program for each slice.
            device = vector.sharding if vector.committed else None
            return jax.device_put(self.tree(np.asarray(vector)), device)
        return self.structure.unflatten(self.leaves(vector))

    def names(self) -> list[str]:
        """Return the name of each entry of the vector, such as "loadings[2,0]"."""
        return [
            name
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for name in names_of_entries(path, shape)
        ]

    def describe(self, mask: np.ndarray) -> str:
        """List the entries that a mask of the vector marks: a whole leaf by its path alone."""
        words = []
        names_by_leaf = self.leaves(np.array(self.names()))
        masks_by_leaf = self.leaves(np.asarray(mask))
        for path, names, marked in zip(self.paths, names_by_leaf, masks_by_leaf, strict=True):
            if marked.size and marked.all():
                words.append(path)
            elif marked.any():
                words.extend(names[marked][:_MOST_LISTED])
                unlisted = int(marked.sum()) - _MOST_LISTED
                if unlisted > 0:
                    words.append(f"{unlisted} more of {path}")
        return ", ".join(words)


def names_of_entries(path: str, shape: tuple[int, ...]) -> list[str]:
    """Return "path[i,j]" for each entry of an array, in row-major order. A scalar is "path"."""
    if not shape:
        return [path]
    return [f"{path}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


def _path_as_text(path: KeyPath, root: str) -> str:
    """Spell positions as "[0]", and both keys and fields as ".name". `keystr` cannot mix these."""
    text = "".join(
        keystr((key,)) if isinstance(key, SequenceKey) else "." + keystr((key,), simple=True)
        for key in path
    )
    return text[1:] if text.startswith(".") else root + text


def layout_of_tree(tree: PyTree, root: str) -> TreeLayout:
    """Return a pytree's layout. A path begins with `root` only where no key or field names it."""
    pairs, structure = jax.tree.flatten_with_path(tree)
    shapes = tuple(tuple(np.shape(leaf)) for _, leaf in pairs)
    return TreeLayout(structure, shapes, tuple(_path_as_text(path, root) for path, _ in pairs))
