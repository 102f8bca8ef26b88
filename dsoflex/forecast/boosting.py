"""Gradient-boosted trees for many quantiles at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class BoostedQuantiles:
    """Boosting on the pinball loss, with one tree a round for all levels and a leaf value each.

    A separate ensemble for each level would cost as many times more as there are levels.
    """

    start: np.ndarray
    """[Q] the quantiles of the whole target."""
    rounds: list[tuple[Any, np.ndarray]]
    """Each tree, with what its nodes add [nodes, Q]."""

    def predict(self, features: np.ndarray) -> np.ndarray:
        """[rows, Q] for `features` [rows, F]. They may cross."""
        features = np.ascontiguousarray(features, np.float32)
        found = np.tile(self.start, (len(features), 1))
        for tree, values in self.rounds:
            found += values[tree.apply(features, check_input=False)]
        return found


def boost(
    features: np.ndarray,
    target: np.ndarray,
    levels: np.ndarray,
    *,
    rounds: int,
    rate: float,
    depth: int,
    leaf_share: float,
    feature_share: float,
) -> BoostedQuantiles:
    """Fit `target` [rows] from finite `features` [rows, F].

    A leaf holds at least `leaf_share` of the rows; a split tries `feature_share` of the features.
    """
    from sklearn.tree import DecisionTreeRegressor

    features = np.ascontiguousarray(features, np.float32)
    model = BoostedQuantiles(np.quantile(target, levels), [])
    residual = target[:, None] - model.start
    # A few levels are enough to choose the splits.
    guides = np.unique(np.quantile(np.arange(len(levels)), [0.15, 0.5, 0.85]).astype(int))
    for number in range(rounds):
        gradient = levels[guides] - (residual[:, guides] < 0)
        tree = DecisionTreeRegressor(
            max_depth=depth,
            min_samples_leaf=leaf_share,
            random_state=number,
            max_features=feature_share,
        ).fit(features, gradient, check_input=False)
        leaves = tree.apply(features, check_input=False)
        values = np.zeros((tree.tree_.node_count, len(levels)))
        for leaf in np.unique(leaves):
            values[leaf] = rate * _own_quantiles(residual[leaves == leaf], levels)
        residual -= values[leaves]
        model.rounds.append((tree, values))
    return model


def _own_quantiles(residual: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """[Q] each column's quantile at its own level: the step that minimises its pinball loss."""
    ranks = np.ceil(levels * len(residual)).astype(int) - 1
    return np.sort(residual, axis=0)[ranks, np.arange(len(levels))]
