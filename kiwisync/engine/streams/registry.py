"""The streams that `sync`, `verify`, `check` and `status` know. A platform names those that it offers."""

from kiwisync.engine.streams import catalogue, collections
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.kiwify.sales_stream import stream as sales

_COLLECTIONS = [collections.stream_of(it) for platform in PLATFORMS.values() for it in platform.collections.values()]

STREAMS = {stream.name: stream for stream in (catalogue.STREAM, sales.STREAM, *_COLLECTIONS)}
