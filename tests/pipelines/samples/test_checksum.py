import zlib

import numpy as np

from pipelines.samples.checksum import SCRATCH, crc32


def test_the_checksum_is_zlibs_and_stays_within_its_scratch():
    random = np.random.default_rng(0)
    content = random.integers(0, 256, 300_000, np.uint8)
    for size in [*range(1500), *random.integers(1500, 200_000, 50)]:
        at, scratch = random.integers(100), random.integers(0, 256, size + SCRATCH + 99, np.uint8)
        beyond = scratch[-99:].copy()
        assert crc32(content, at, at + size, scratch) % 2**32 == zlib.crc32(content[at : at + size])
        assert np.array_equal(scratch[-99:], beyond)
