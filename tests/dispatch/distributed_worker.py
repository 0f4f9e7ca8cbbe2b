"""One of the two processes of test_sharding.py. Arguments: port, rank."""

import sys
from functools import partial

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib import _jax

import esoc_jax as esoc

address = f"127.0.0.1:{sys.argv[1]}"
jax.config.update("jax_platforms", "cpu")
# Left alone, Gloo would listen on whatever address the host name has.
_jax.make_gloo_tcp_collectives = partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
jax.distributed.initialize(
    address,
    num_processes=2,
    process_id=int(sys.argv[2]),
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)
sharding = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
scales = np.arange(1, 9, dtype=np.float32)[:, None]
z, w = (
    jax.make_array_from_callback(a.shape, sharding, a.__getitem__)
    for a in (scales * np.float32([1] + [7] * 19), scales * np.float32([3, 4]))
)


def value_and_gradient(implementation, z, w):
    (_, u), pull = jax.vjp(partial(esoc.project, implementation=implementation), z, w)
    return u, pull((0 * z + 1, 0 * w))[1]


for name in ("xla", "native", "pallas"):
    u, gradient = jax.jit(partial(value_and_gradient, name))(z, w)
    assert not u.is_fully_addressable and u.sharding.is_equivalent_to(sharding, 2)
    (shard,) = u.addressable_shards
    np.testing.assert_allclose(shard.data, scales[shard.index] * [1.8, 2.4], rtol=1e-6)
    np.testing.assert_allclose(gradient.addressable_data(0), [[0.3, 0.4]] * 4, rtol=1e-6)
jax.distributed.shutdown()
