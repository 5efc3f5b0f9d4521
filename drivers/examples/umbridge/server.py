"""A UM-Bridge server for the peak of a pulsed oscillator: `python server.py [PORT]`."""

import functools
import math
import sys

import umbridge
from aiohttp import web


class Oscillator(umbridge.Model):
    def get_input_sizes(self, config):
        return [2, 1]  # mass and stiffness; force

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (mass, stiffness), (force,) = parameters
        phase = min(math.sqrt(stiffness / mass) * config["duration"], math.pi)
        return [[2 * force / stiffness * math.sin(phase / 2)]]


def serve(models, port):
    """Listen to this machine alone: UM-Bridge has no passwords, and by itself listens to all."""
    web.run_app = functools.partial(web.run_app, host="127.0.0.1")
    umbridge.serve_models(models, port, max_workers=4)


if __name__ == "__main__":
    serve([Oscillator("oscillator")], int(sys.argv[1]) if len(sys.argv) > 1 else 4242)
