"""A real UM-Bridge server on loopback. As a script, it serves models that go wrong."""

import os
import runpy
import socket
import sys
import time
from contextlib import contextmanager
from pathlib import Path

EXAMPLES = Path(__file__).parents[2] / "drivers" / "examples"


@contextmanager
def served(script):
    """The address of `python SCRIPT PORT`, while it runs."""
    from launch import python_on, started, wait_until

    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = free.getsockname()

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(address) == 0

    with started(python_on(None, script, address[1])) as server:
        wait_until(listening, server)
        yield f"http://127.0.0.1:{address[1]}"


if __name__ == "__main__":
    example = runpy.run_path(EXAMPLES / "umbridge" / "server.py")

    class Faulty(example["Oscillator"]):
        def get_output_sizes(self, config):
            return [config.get("outputs", 1)]

        def __call__(self, parameters, config):
            faults = {
                "raise": lambda: 1 / 0,
                "nan": lambda: [[float("nan")]],
                "short": lambda: [[]],
                "hang": lambda: time.sleep(600),
                "crash": lambda: os._exit(1),
            }
            return faults[config["fault"]]() if parameters[1][0] < 0 else [parameters[1]]

    class Echo(example["Oscillator"]):
        def get_input_sizes(self, config):
            return [2]

        def get_output_sizes(self, config):
            return [2, 1]

        def __call__(self, parameters, config):
            return [parameters[0], [sum(parameters[0])]]

    models = [example["Oscillator"]("oscillator"), Faulty("faulty"), Echo("echo")]
    example["serve"](models, int(sys.argv[1]))
