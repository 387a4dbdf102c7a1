import json
import shutil
import sys

import jax
import numpy as np
import pytest

import tbfa_jax as tbfa
from tests.helpers import RANKS, TRUTH, B, close, run, simulate, with_holes
from tests.studies.designs import on_any_devices

WORKER = [sys.executable, "-m", "tests.studies.on_a_mesh"]
# Gloo listens on the address of the host's name, so the processes get a network of their own.
ISOLATED = """
import fcntl, socket, struct, subprocess, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # loopback up
workers = [subprocess.Popen([*sys.argv[1:], i], stdout=subprocess.PIPE, text=True) for i in "01"]
try:
    for worker in workers:
        print(worker.communicate(timeout=280)[0].splitlines()[-1])
finally:
    for worker in workers:
        worker.kill()
"""


def assert_equal_to_one_device(line):
    results = json.loads(line)
    alone = tbfa.monte_carlo(jax.random.key(0), TRUTH, 200, 20, batch_size=20)
    close(np.array(results["nu"]), alone.estimates.nu[:10], 1e-10)
    close(np.array(results["experiment"]), np.array(on_any_devices(None)), 1e-12)
    weights = np.arange(200) < 199
    x = np.concatenate([with_holes(B[:199]), B[199:]])
    close(
        np.array(results["holes"]), tbfa.to_vector(tbfa.fit(x, RANKS, weights=weights).params), 1e-9
    )
    return results


@pytest.mark.slow
def test_four_devices_exchange_only_sums():
    results = assert_equal_to_one_device(run(WORKER, JAX_NUM_CPU_DEVICES="4").stdout)
    close(
        np.array(results["explicit"]),
        tbfa.to_vector(tbfa.fit(simulate(TRUTH, 8000), RANKS).params),
        1e-9,
    )
    assert 0 < max(results["exchanged"]) <= 6 * 5 * 5


@pytest.mark.slow
def test_two_processes():
    unshare = ["unshare", "-n", "-u"]
    if not shutil.which("unshare") or run([*unshare, "true"], check=False).returncode:
        pytest.skip("This user may not create network namespaces.")
    lines = run([*unshare, sys.executable, "-c", ISOLATED, *WORKER], JAX_NUM_CPU_DEVICES="2").stdout
    first, second = lines.splitlines()
    assert first == second
    assert_equal_to_one_device(first)
