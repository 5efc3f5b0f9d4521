"""The coordinates of the inputs and the transform of y in which a model is fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import kurtosis, skew

from hpcmmc.surrogate import predict

_REACH = 14.0
_NONE = np.zeros((0, 0))
_HUGE = 230.0  # exp of this, squared, is still finite


@dataclass(frozen=True)
class Space:
    """Two kinds of coordinates: each input's own normal score, or its standardised value.

    A model is often simple in one and not in the other: a product of lognormals in the first, a sum
    in the second. The values come from a table, since a law's own quantiles are too slow for a step.
    """

    mixing: np.ndarray
    table: np.ndarray  # empty where the two kinds are the same, or the values are too wild to use

    @staticmethod
    def of(
        dimension: int, mixing: np.ndarray | None, marginals: Callable[[np.ndarray], np.ndarray]
    ) -> Space:
        scores = np.linspace(-_REACH, _REACH, 5601)
        table = marginals(np.repeat(scores[:, None], dimension, axis=1)).T
        low, middle, high, far_low, far_high = table[
            :, np.searchsorted(scores, [-1, 0, 1, -5, 5])
        ].T
        table = (table - middle[:, None]) / ((high - low) / 2)[:, None]
        wild = (far_high - far_low) / (high - low) > 200
        table[wild] = scores
        same = np.allclose(np.diff(table), np.diff(table)[:, :1], rtol=1e-4)
        mixing = _NONE if mixing is None else np.ascontiguousarray(mixing)
        return Space(mixing, _NONE if same else np.ascontiguousarray(np.clip(table, -1e5, 1e5)))

    def coordinates(self, z: np.ndarray, physical: bool) -> np.ndarray:
        if not physical and len(self.mixing) == 0:
            return z
        return predict.coordinates(z, self.mixing, self.table if physical else _NONE, _REACH)


@dataclass(frozen=True)
class Warp:
    """An increasing map of y to t, scaled to unit variance over the runs that chose it."""

    kind: str  # "same", "log" or "asinh"
    origin: float
    unit: float  # for "log", negative where y lies below the origin
    mean: float = 0.0
    spread: float = 1.0

    def _raw(self, y: np.ndarray) -> np.ndarray:
        ratio = (y - self.origin) / self.unit
        if self.kind == "log":
            return np.sign(self.unit) * np.log(ratio)
        return np.arcsinh(ratio) if self.kind == "asinh" else ratio

    def covers(self, y: np.ndarray) -> bool:
        return self.kind != "log" or bool(np.all((y - self.origin) / self.unit > 0))

    def scaled_to(self, y: np.ndarray) -> Warp:
        raw = self._raw(y)
        return Warp(self.kind, self.origin, self.unit, float(raw.mean()), float(raw.std()) or 1.0)

    def forward(self, y: np.ndarray) -> np.ndarray:
        return (self._raw(y) - self.mean) / self.spread

    def backward(self, t: np.ndarray) -> np.ndarray:
        raw = t * self.spread + self.mean
        if self.kind == "log":
            raw = np.exp(np.minimum(raw if self.unit > 0 else -raw, _HUGE))
        elif self.kind == "asinh":
            raw = np.sinh(np.clip(raw, -_HUGE, _HUGE))
        return self.origin + self.unit * raw

    def log_slope(self, y: np.ndarray) -> float:
        """The sum of log dt/dy, which makes the evidence under different warps comparable."""
        ratio = (y - self.origin) / self.unit
        bend = {"same": np.ones_like(y), "log": ratio, "asinh": np.hypot(1, ratio)}[self.kind]
        return -float(np.log(bend * abs(self.unit) * self.spread).sum())


def candidate_warps(y: np.ndarray) -> list[Warp]:
    """No transform first, then those that the shape of these values suggests."""
    middle, span = float(np.median(y)), float(np.ptp(y))
    warps = [Warp("same", middle, span)]
    if y.min() > 0 or y.max() < 0:
        warps.append(Warp("log", 0.0, middle))
    if len(y) >= 12:
        scaled = (y - middle) / span
        lean = 1 if skew(scaled) > 0 else -1
        end = float(y.min() if lean > 0 else y.max())
        core = abs(middle - end) or span
        if abs(skew(scaled)) > 0.5:
            warps += [Warp("log", end - lean * gap * core, lean * core) for gap in (0.2, 3.0)]
        if kurtosis(scaled) > 3:
            warps.append(Warp("asinh", middle, float(np.median(np.abs(y - middle))) or span))
    return [warp.scaled_to(y) for warp in warps if warp.covers(y)]
