"""The streams that `sync`, `verify`, `check` and `status` know. A platform names those that it offers."""

from kiwisync.streams import catalogue
from kiwisync.streams.sales import stream as sales

STREAMS = {stream.name: stream for stream in (catalogue.STREAM, sales.STREAM)}
