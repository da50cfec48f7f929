"""Which of a file's labelled columns are scales, whatever measure the file gives them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from scipy import special

from gerbil.plan.labels import wording
from gerbil.plan.scales import normal_scores
from gerbil.plan.thresholds import FEWEST_ROWS, stride

_FEWEST_LEVELS = 4  # the means of three fall in order one time in three
_FEWEST_IN_BATTERY = 3  # two columns with the same labels may be one question asked twice
_FALSE_LINKS = 0.01  # the chance that an unrelated column is used to judge the order
_ONE_DIMENSION = 0.85  # of the variance of the levels' means: unordered levels differ in many ways
_STRAIGHT = 0.95  # the correlation of those means with the codes, which chance seldom reaches
_LEAST_STEP, _WIDEST_STEP = 0.15, 0.6  # of their range, so that two clumps are no scale
_BY_LABELS = "its labels are the points of a scale"
_BY_DATA = "other columns rise or fall with its codes"


def find_orders(
    frame: pd.DataFrame, candidates: Mapping[Hashable, Mapping[str, float]]
) -> dict[Hashable, str]:
    """The reason for each scale among the candidates, which map their answers to rising codes."""
    found: dict[Hashable, str] = {}
    doubtful = []
    for name, codes in candidates.items():
        # An odd code, such as 55 after 0 to 10, marks an answer that is off the scale.
        if len(set(np.diff(list(codes.values())))) == 1 and not wording.has_other(list(codes)):
            if wording.show_order(list(codes), list(codes.values())):
                found[name] = _BY_LABELS
            elif len(codes) >= _FEWEST_LEVELS:
                doubtful.append(name)
    if not doubtful:
        return found
    sample = frame.iloc[:: stride(len(frame))]
    places = {name: _places(sample[name], codes) for name, codes in candidates.items()}
    others = {name: places[name] for name in found}
    for name, column in sample.items():
        if column.dtype.kind in "iufb":
            others[name] = column.to_numpy(float, na_value=np.nan)
        elif hasattr(column, "cat") and (column.cat.ordered or column.nunique() == 2):
            others[name] = column.cat.codes.where(column.notna()).to_numpy(float)
    scores = np.array([normal_scores(v) for v in others.values()]).reshape(-1, len(sample))
    # Scales that nothing else predicts still show their order in each other.
    for name in doubtful:
        labels = list(candidates[name])
        peers = [places[other] for other in doubtful if list(candidates[other]) == labels]
        if _rises(places[name], scores) or _is_battery(places[name], peers):
            found[name] = _BY_DATA
    return found


def _places(column: pd.Series, codes: Mapping[str, float]) -> np.ndarray:
    place = {label: k for k, label in enumerate(codes)}
    by_category = [place.get(label, np.nan) for label in column.cat.categories.tolist()]
    return np.array([*by_category, np.nan])[column.cat.codes]


def _is_battery(places: np.ndarray, peers: list[np.ndarray]) -> bool:
    """Whether it rises with a column of the same labels, and not merely by repeating it."""
    unlike = (p for p in peers if (np.abs(places - p) > 0).sum() > (places == p).sum())
    rising = (_rises(places, normal_scores(peer)[None]) for peer in unlike)
    return len(peers) >= _FEWEST_IN_BATTERY and any(rising)


def _rises(places: np.ndarray, scores: np.ndarray) -> bool:
    """Whether the levels' means of the other columns lie along one line, in the levels' order."""
    levels, counts = np.unique(places[~np.isnan(places)], return_counts=True)
    levels, counts = levels[counts >= FEWEST_ROWS], counts[counts >= FEWEST_ROWS]
    if (size := len(levels)) < _FEWEST_LEVELS or not len(scores):
        return False
    rows = np.isin(places, levels)
    cells = scores[:, rows] - scores[:, rows].mean(axis=1, keepdims=True)
    cells /= np.maximum(cells.std(axis=1, keepdims=True), 1e-9)
    sums = cells @ (places[rows, None] == levels) / np.sqrt(counts)  # each has unit noise
    sums = sums[(sums**2).sum(axis=1) > special.chdtri(size - 1, _FALSE_LINKS / len(sums))]
    if not len(sums):
        return False
    _, sizes, axes = np.linalg.svd(sums, full_matrices=False)
    rest = (sizes[1:] ** 2).sum() - (size - 2) * (len(sums) - 1)
    means = axes[0] / np.sqrt(counts)
    covariance = np.cov(levels, means, aweights=counts)
    steps = np.diff(means) * np.sign(covariance[0, 1])
    noise = np.sqrt((1 / counts[1:] + 1 / counts[:-1]) * len(sums)) / sizes[0]
    return bool(
        sizes[0] ** 2 >= _ONE_DIMENSION * (sizes[0] ** 2 + max(rest, 0))
        and covariance[0, 1] ** 2 >= _STRAIGHT**2 * covariance[0, 0] * covariance[1, 1]
        and (steps > (-2 * noise if size > _FEWEST_LEVELS else _LEAST_STEP * np.ptp(means))).all()
        and steps.max() <= _WIDEST_STEP * np.ptp(means)
    )
