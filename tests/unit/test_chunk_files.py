"""Damage to a stored chunk is always found."""

import itertools

import jax.numpy as jnp
import numpy as np

from jaxlsq._batch.arguments import split
from jaxlsq._batch.checkpoint import Folder
from jaxlsq._batch.identity import describe
from jaxlsq._batch.item import trace_item
from jaxlsq._batch.leaves import Leaves
from tests.contract.test_checkpoint import run


def test_no_flipped_bit_changes_what_is_read(tmp_path):
    """The array is longer than one buffered read, which would test its checksum by chance."""
    data = np.arange(1200.0).reshape(2, 600)
    run(tmp_path, jnp.negative, data)
    path, call = tmp_path / "chunk-0-2.npz", split(jnp.negative, 0, (data,), {})
    item, sound = trace_item(call), path.read_bytes()
    folder = Folder(tmp_path, describe(call, item, Leaves(item)), Leaves(item))
    start = sound.index((-data).tobytes())
    # Every bit but those in the middle of the values, which are all alike to the checksum.
    places, caught = [*range(start + 16), *range(start + data.nbytes - 16, len(sound))], 0
    for place, bit in itertools.product(places, range(8)):
        damaged = bytearray(sound)
        damaged[place] ^= 1 << bit
        path.write_bytes(damaged)
        result, done = np.ones_like(data), np.zeros(2, bool)
        folder.load([result], done)
        assert not done.any() or result.tobytes() == (-data).tobytes(), (place, bit)
        caught += not done.any()
    # The bits that are let through are in fields that nothing reads, such as the date.
    assert caught > 4 * len(places)
