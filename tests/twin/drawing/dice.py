"""Random choices that follow from a seed."""

import zlib

import numpy as np


class Dice:
    """Each topic has its own stream, so that a new choice in one leaves the others' draws as they were."""

    def __init__(self, seed, topic):
        self.seed = seed
        self.random = np.random.default_rng([seed, zlib.crc32(topic.encode())])

    def chance(self, probability):
        return self.random.random() < probability

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def some(self, choices, count):
        """Return up to `count` of the choices, in a random order."""
        return [choices[i] for i in self.random.permutation(len(choices))[:count]]

    def weighted(self, weights):
        """Return a key of the dict, with a chance in proportion to its value."""
        shares = np.array(list(weights.values()), float)
        return list(weights)[self.random.choice(len(shares), p=shares / shares.sum())]
