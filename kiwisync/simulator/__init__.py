"""The simulator is a real HTTP server that plays the four platforms, for the demo, the tests and the benchmarks.

It shares no code with the mappers, so that a mistake there cannot be mirrored here. Every value is invented.
"""

from kiwisync.simulator.server import Simulator

__all__ = ["Simulator"]
