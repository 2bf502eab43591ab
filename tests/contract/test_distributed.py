"""Two real processes of two devices each, joined by `jax.distributed` on loopback."""

import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

from tests import distributed_worker as worker

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="JAX has no gloo on Windows")


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """What each process found."""
    folder = tmp_path_factory.mktemp("hosts")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # gRPC would send even a loopback connection through a configured proxy.
    environment = os.environ | {"no_grpc_proxy": "127.0.0.1"}
    commands = ([sys.executable, worker.__file__, address, rank, folder] for rank in "01")
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        # The limit only keeps a deadlock from hanging the suite.
        assert [process.wait(timeout=300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [dict(np.load(folder / f"{rank}.npz")) for rank in "01"]


def test_every_host_gets_the_whole_batch(hosts):
    for found in hosts:
        np.testing.assert_allclose(found["batch"], worker.SAMPLES @ np.arange(5))
        np.testing.assert_allclose(found["few"], [worker.SAMPLES[0].sum()])
        np.testing.assert_allclose(found["global"], np.sum(worker.HEIGHTS**2))


def test_the_hosts_resume_together_and_refuse_together(hosts):
    for found in hosts:
        np.testing.assert_array_equal(found["resumed"], found["batch"])
    assert "other data" in str(hosts[0]["refusal"])
    assert "Process 0" in str(hosts[1]["refusal"])


def test_monte_carlo_draws_what_one_process_draws(hosts):
    keys = (jax.random.fold_in(jax.random.key(0), i) for i in range(13))
    means = [np.mean(jax.random.normal(key, (5,))) for key in keys]
    for found in hosts:
        np.testing.assert_allclose(found["trials"], means)
        assert "13 CONVERGED" in str(found["summary"])


def test_one_fit_with_rows_on_both_hosts(hosts):
    for found in hosts:
        np.testing.assert_allclose(found["line"], np.polyfit(worker.TIMES, worker.HEIGHTS, 1))
        assert str(found["report"]).startswith("CONVERGED")
