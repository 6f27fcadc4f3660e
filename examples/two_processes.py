"""Shard expansion points over two `jax.distributed` processes on this machine."""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import taylorjax as tj


def work(process_id, port):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, process_id, coordinator_bind_address=address)
    sharding = NamedSharding(
        jax.make_mesh((jax.device_count(),), ("points",), (AxisType.Auto,)), PartitionSpec("points")
    )
    own_points = np.linspace(process_id, process_id + 1, 1000, endpoint=False, dtype=np.float32)
    points = jax.make_array_from_process_local_data(sharding, own_points)

    stds = jax.jit(jax.vmap(lambda a: tj.expand(jnp.tanh, a, 2).std(a + 0.1)))(points)
    own_stds = np.concatenate([shard.data for shard in stds.addressable_shards])
    print(f"process {process_id}: {len(own_stds)} of {len(stds)} points, largest std {own_stds.max():.2e}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    if len(sys.argv) == 3:
        work(*map(int, sys.argv[1:]))
    else:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        workers = [subprocess.Popen([sys.executable, __file__, str(i), str(port)]) for i in range(2)]
        sys.exit(any([worker.wait() for worker in workers]))
