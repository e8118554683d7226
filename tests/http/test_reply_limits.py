"""Replies that would use up the memory."""

import zlib

from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Response
from tests.support.limits import failure, limit


def test_a_gzip_bomb_and_deep_nesting_are_refused_under_a_memory_cap(lite):
    kiwify, packer = lite.add(Kiwify), zlib.compressobj(wbits=31)
    start, block = (packer.compress(bytes(2**20)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    bomb, deep = list(kiwify.products)[:2]
    kiwify.fail(Response(200, start + block * 4000, {"Content-Encoding": "gzip"}), path=bomb)
    kiwify.fail(Response(200, b"[" * 2**23), path=deep)
    code, output = failure(lite.spawn("sync", "--only", "products", prelude=limit("DATA", 600 * 2**20)))
    assert (code, "32 MiB" in output, "64 levels" in output, lite.count("products")) == (3, True, True, 1)
