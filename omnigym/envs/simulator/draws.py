"""Random numbers from SplitMix64: a counter that moves by ``STRIDE``, and a function that mixes it.

Its whole state is one word, so every season can have a sequence of its own.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from omnigym.arrays import Array
from omnigym.jit import lean_kernel

STRIDE = uint64(0x9E3779B97F4A7C15)


def _ziggurat_edges() -> Array:
    """Marsaglia and Tsang's 256 layers of equal area under exp(-x); layer 0 holds the tail."""
    edges = [_TAIL + 1, _TAIL]
    area = (_TAIL + 1) * math.exp(-_TAIL)
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_TAIL = 7.69711747013104972
_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-_EDGES)


@lean_kernel
def mix(word: uint64) -> uint64:
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@lean_kernel
def fraction(word: uint64) -> float:
    return float(np.int64(word >> uint64(11))) * 2.0**-53


@lean_kernel
def _outside_layer(word: uint64) -> float:
    """The ziggurat's rare path. Its further random numbers branch off from ``word``."""
    shift = 0.0
    while True:
        layer = np.int64(word & uint64(255))
        x = fraction(word) * _EDGES[layer]
        if x < _EDGES[layer + 1]:
            return shift + x
        height = fraction(mix(word + STRIDE))
        if layer == 0:
            shift += _TAIL
        elif _HEIGHTS[layer] + height * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return shift + x
        word = mix(word + STRIDE + STRIDE)


@lean_kernel
def exponential(word: uint64) -> float:
    """A standard exponential variate from 64 random bits."""
    layer = word & uint64(255)
    x = fraction(word) * _EDGES[layer]
    return x if x < _EDGES[layer + uint64(1)] else _outside_layer(word)


@lean_kernel
def next_word(season: Any) -> uint64:
    """64 fresh random bits of a season."""
    season.random += STRIDE
    return mix(season.random)


@lean_kernel
def gamma(season: Any, shape: float) -> float:
    """A gamma variate of scale 1, by Marsaglia and Tsang's method."""
    boost = 1.0 if shape >= 1 else math.exp(-exponential(next_word(season)) / shape)
    d = shape + (shape < 1) - 1 / 3
    while True:
        radius = math.sqrt(2 * exponential(next_word(season)))
        normal = radius * math.cos(2 * math.pi * fraction(next_word(season)))
        root = 1 + normal / math.sqrt(9 * d)
        if root > 0:
            excess = normal**2 / 2 + d * (1 - root**3 + 3 * math.log(root))
            if excess > -exponential(next_word(season)):
                return d * root**3 * boost
