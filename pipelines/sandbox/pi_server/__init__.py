"""A stand-in for PI Web API, over real HTTP on loopback."""

from pipelines.sandbox.pi_server.archive import PiPoint
from pipelines.sandbox.pi_server.faults import Faults
from pipelines.sandbox.pi_server.server import StandIn, serve_pi

__all__ = ["Faults", "PiPoint", "StandIn", "serve_pi"]
