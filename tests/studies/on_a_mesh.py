"""Run by test_sharding.py in processes of their own: prints results from four devices."""

import json
import math
import re
import sys

import jax

if __name__ == "__main__":
    if len(sys.argv) > 1:
        jax.distributed.initialize(
            "127.0.0.1:29500",
            2,
            int(sys.argv[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address="127.0.0.1:29500",
        )

    import tbfa_jax as tbfa
    from tests.helpers import RANKS, TRUTH, B, simulate, with_holes
    from tests.studies.designs import on_any_devices

    mesh = jax.make_mesh((4,), ("devices",))
    study = tbfa.monte_carlo(jax.random.key(0), TRUTH, 200, 10, mesh=mesh)
    centres = on_any_devices(jax.sharding.Mesh(jax.devices(), ("devices",)))
    x, weights = tbfa.shard(with_holes(B[:199]), mesh)
    fits = {"holes": tbfa.fit(x, RANKS, weights=weights, max_missing=7)}
    exchanged = []
    if len(sys.argv) == 1:
        x = jax.device_put(simulate(TRUTH, 8000), jax.NamedSharding(mesh, jax.P("devices")))
        program = jax.jit(lambda x: tbfa.fit(x, RANKS)).lower(x).compile()
        fits["explicit"] = program(x)
        for density in (tbfa.log_prob, jax.jit(tbfa.log_prob)):
            assert density(TRUTH, x).sharding.spec == jax.P("devices")
        elsewhere = jax.device_put(B, second := jax.devices()[1])
        assert tbfa.goodness_of_fit(TRUTH, elsewhere).pvalues["tails"].devices() == {second}
        for shapes in re.findall(
            r"= (.*?) (?:all-|collective-|reduce-scatter)[\w-]*\(", program.as_text()
        ):
            exchanged += [
                math.prod(json.loads(shape)) for shape in re.findall(r"\[[\d,]*\]", shapes)
            ]
    results = {
        name: tbfa.to_vector(jax.device_get(fit.params)).tolist() for name, fit in fits.items()
    }
    print(
        json.dumps(
            {
                "nu": study.estimates.nu.tolist(),
                "experiment": centres,
                "exchanged": exchanged,
                **results,
            }
        )
    )
