"""A pytree as one vector, in the order of `ravel_pytree`, with a name for each entry."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tbfa_jax.runtime.trees import is_concrete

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
