"""A small experiment that several tests, and several processes, share."""

import jax
import jax.numpy as jnp
import numpy as np

import tbfa_jax as tbfa

KEY = jax.random.key(0)


def generate(key, n, shift):
    return {"x": shift + jax.random.normal(key, (n,)), "truth": shift}


def mean(sample):
    x = sample["x"]
    error = x.std(ddof=1) / len(x) ** 0.5
    pvalue = 2 * jax.scipy.stats.norm.sf(jnp.abs(x.mean()) / error)
    return {"centre": x.mean(), "centre_error": error, "pvalue": pvalue, "sign": (x.mean() > 0) * 1}


def median(sample):
    """On the host."""
    return {"centre": np.median(np.asarray(sample["x"]))}


METHODS = {"mean": mean, "median": median}
DESIGN = {"n": [10, 40], "shift": [0, 0.5]}


def on_any_devices(mesh):
    study = tbfa.experiment(KEY, DESIGN, generate, METHODS, 10, mesh=mesh, batch_size=4)
    return study.to_frame()["centre"].tolist()
