"""Evolutionary particle swarm optimisation (EPSO). It knows no homes and no grids."""

from collections.abc import Callable

import numpy as np

COMMUNICATION = 0.15
FIRST_MUTATION_RATE = 0.50
LAST_MUTATION_RATE = 0.05
TAU = 5.0
WINNER_SURVIVES = 0.8

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Positions [replica, particle, ...] to the positions kept (repaired, say) and their fitness."""


def mutation_rate(progress: float) -> float:
    """Falls from the first rate at progress 0 to the last at 1; τ shapes the fall."""
    left = (np.exp(-TAU * progress) - np.exp(-TAU)) / (1 - np.exp(-TAU))
    return float(LAST_MUTATION_RATE + (FIRST_MUTATION_RATE - LAST_MUTATION_RATE) * left)


class Swarm:
    """Particles of any shape that seek a higher fitness. `span` is each coordinate's range."""

    def __init__(
        self,
        seeds: np.ndarray,
        evaluate: Evaluate,
        *,
        span: np.ndarray | float,
        rng: np.random.Generator,
    ) -> None:
        self._evaluate, self._span, self._rng = evaluate, span, rng
        positions, fitness = evaluate(seeds[None])
        self.position, self.best = positions[0], positions[0].copy()
        self.best_fitness = fitness[0].astype(float)
        self._velocity = np.zeros_like(self.position)
        # Inertia, memory and cooperation, shaped to multiply a whole particle.
        self._weights = rng.random((3, len(seeds)) + (1,) * (seeds.ndim - 1))

    @property
    def leader(self) -> np.ndarray:
        """The fittest position seen so far."""
        return self.best[np.argmax(self.best_fitness)]

    def advance(self, guide: np.ndarray, progress: float) -> None:
        """One generation. `guide` is one position for all, or one for each particle."""
        rate = mutation_rate(progress)
        weights = self._replicate_and_mutate(rate)
        velocity = self._reproduce(weights, guide, rate)
        positions, fitness = self._evaluate(self.position + velocity)
        self._remember(positions, fitness)
        survivor, particle = self._tournament(fitness), np.arange(len(self.position))
        self._velocity = positions[survivor, particle] - self.position
        self.position = positions[survivor, particle]
        self._weights = weights[:, survivor, particle]

    def _replicate_and_mutate(self, rate: float) -> np.ndarray:
        """w* = w + rate·N(0, 1) in the second of two replicas."""
        mutated = self._weights + rate * self._rng.standard_normal(self._weights.shape)
        return np.stack([self._weights, mutated.clip(0, 1)], axis=1)

    def _reproduce(self, weights: np.ndarray, guide: np.ndarray, rate: float) -> np.ndarray:
        """V = w0·V + w1·(b − X) + w2·P·(g* − X), with g* = g + rate·span·N(0, 1)."""
        shape = (2, *self.position.shape)
        disturbed = guide + rate * self._span * self._rng.standard_normal(shape)
        heard = self._rng.random(shape) < COMMUNICATION
        inertia, memory, cooperation = weights
        return (
            inertia * self._velocity
            + memory * (self.best - self.position)
            + cooperation * heard * (disturbed - self.position)
        )

    def _remember(self, positions: np.ndarray, fitness: np.ndarray) -> None:
        for position, found in zip(positions, fitness, strict=True):
            better = found > self.best_fitness
            self.best[better], self.best_fitness[better] = position[better], found[better]

    def _tournament(self, fitness: np.ndarray) -> np.ndarray:
        winner = np.argmax(fitness, axis=0)
        return np.where(self._rng.random(len(winner)) < WINNER_SURVIVES, winner, 1 - winner)
