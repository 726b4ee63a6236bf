"""A Dask cluster on this machine."""

import os
from contextlib import contextmanager
from unittest import mock

from distributed import Client, LocalCluster


@contextmanager
def dask_client(**size):
    """Dask writes its workers' variables into this process, where no later test should see them."""
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        mock.patch.dict(os.environ),
        LocalCluster(**local, **size) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client
