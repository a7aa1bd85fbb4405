import math
import os
import signal

import pytest
from distributed import Client, LocalCluster

import jaxga
from tests.support import SQUARE, assert_same, bowl


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **settings) as cluster,
        Client(cluster) as client,
    ):
        yield client


def killing_a_worker(client, generation):
    """A callback that kills a worker process outright, midway."""
    client.wait_for_workers(2)
    victim, killed = next(iter(client.run(os.getpid).values())), []

    def callback(result):
        if result.nit.max() == generation:
            os.kill(victim, signal.SIGKILL)
            killed.append(victim)

    return {"callback": callback, "callback_every": generation}, killed


def test_tiles_survive_the_loss_of_a_worker(client):
    options, killed = killing_a_worker(client, 30)
    assert_same(bowl(runs=20, workers=client, **options), bowl(runs=20))
    assert killed


def test_host_evaluations_survive_the_loss_of_a_worker(client):
    def run(**options):
        return jaxga.minimize(
            lambda x: math.hypot(*x), SQUARE, jaxga.GA(8), host=True, generations=6, **options
        )

    options, killed = killing_a_worker(client, 3)
    assert_same(run(workers=client, **options), run())
    assert killed
