"""Put our loadings beside published ones."""

import numpy as np
from scipy.optimize import linear_sum_assignment


def as_matrix(published):
    return np.array([row.split() for row in published], float).T


def match(ours, theirs):
    """For each of their columns, which of ours it is, and the signed congruence of the two."""
    cosines = (theirs / np.linalg.norm(theirs, axis=0)).T @ (ours / np.linalg.norm(ours, axis=0))
    rows, order = linear_sum_assignment(-np.abs(cosines))
    return order, cosines[rows, order]


def beside(name, ours, published, labels, rescale):
    """Rows of "ours (published)", with our columns in the published order and signs.

    With `rescale`, ours get the published size: how two modes share their scale is arbitrary,
    and the paper does not give its choice. Tucker's congruence does not depend on it.
    """
    ours, theirs = np.asarray(ours), as_matrix(published)
    ours = ours * (np.linalg.norm(theirs) / np.linalg.norm(ours) if rescale else 1)
    digits = 2 if "." in published[0] else 0
    return [
        {"Factor": f"{name} {k + 1}"}
        | {
            label: f"{np.sign(cosine) * a:z.{digits}f} ({b:.{digits}f})"
            for label, a, b in zip(labels, ours[:, j], theirs[:, k], strict=True)
        }
        | {"Congruence": f"{abs(cosine):.3f}"}
        for k, (j, cosine) in enumerate(zip(*match(ours, theirs), strict=True))
    ]
