"""A model behind a UM-Bridge server."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from hpcmmc.errors import InputError
from hpcmmc.models.failure import RunFailed, Unavailable, time_limit
from hpcmmc.study import ModelSpec

ANSWER_SECONDS = 60.0  # for a question that runs no model
RETURN_SECONDS = 3.0  # for a server that is starting or restarting to listen


class Server:
    """The inputs fill the model's input vectors in order, and its output vectors the responses."""

    def __init__(self, spec: ModelSpec, names: tuple[str, ...]) -> None:
        try:
            import umbridge
        except ImportError:
            raise InputError("model.umbridge needs a package: pip install umbridge") from None
        self._client = umbridge
        self._url = str(spec.umbridge).rstrip("/")
        self._config = dict(spec.parameters)
        try:
            with time_limit(ANSWER_SECONDS):
                self._model = umbridge.HTTPModel(self._url, self._choose(spec.name))
                inputs = self._model.get_input_sizes(self._config)
                outputs = self._model.get_output_sizes(self._config)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"model.umbridge: no UM-Bridge server answers at {self._url} "
                f"({type(error).__name__}); start it first, and check the address and the port"
            ) from error
        about = f'model.umbridge: the model "{self._model.name}" at {self._url}'
        if not self._model.supports_evaluate():
            raise InputError(f"{about} does not support Evaluate")
        if sum(inputs) != len(names):
            raise InputError(f"{about} takes {sum(inputs)} inputs, but [inputs] has {len(names)}")
        if sum(outputs) != (wanted := len(spec.response_names) or 1):
            raise InputError(
                f"{about} gives {sum(outputs)} outputs, and the study takes {wanted}; "
                f"set model.responses = {sum(outputs)}, or a list of their names"
            )
        self._cuts = np.cumsum(inputs)[:-1]

    def __call__(self, x: np.ndarray) -> Any:
        vectors = [vector.tolist() for vector in np.split(x, self._cuts)]
        try:
            outputs = self._model(vectors, self._config)
        except ValueError:
            raise RunFailed(
                "the server's answer is not JSON: its model raised or gave NaN; see its log"
            ) from None
        except OSError as error:
            raise self._after_losing_touch() from error
        except Exception as error:  # the client raises a bare Exception with the server's message
            raise RunFailed(str(error)) from error
        return [value for vector in outputs for value in vector]

    def _choose(self, name: str | None) -> str:
        offered = self._offered()
        if name is None and len(offered) == 1:
            return offered[0]
        if name is None or name not in offered:
            found = "is missing" if name is None else f'is "{name}"'
            raise InputError(f"model.name {found}; {self._url} offers: {', '.join(offered)}")
        return name

    def _offered(self) -> list[str]:
        deadline = time.monotonic() + RETURN_SECONDS
        while True:
            try:
                return list(self._client.supported_models(self._url))
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.25)

    def _after_losing_touch(self) -> Exception:
        try:
            self._offered()
        except OSError:
            return Unavailable(
                f"the UM-Bridge server at {self._url} has gone; start it again and use --resume"
            )
        return RunFailed("the server dropped the connection during the run")
