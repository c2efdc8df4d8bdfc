"""The symmetries that real models have: two parts that can change places, and a parameter whose sign is lost."""

from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from pymc_adaptcal import settings
from pymc_adaptcal.arrays import Array


def mirror_images(theta: Array, low: Array, high: Array) -> Array:
    """θ with one parameter's sign changed, or with a few pairs of parameters exchanged, if it stays within limits.

    Two peaks, say, exchange their heights, their places and their widths at once. A twin just past a limit may have
    its tail within, so such an image is moved inside.
    """
    margin = settings.MIRROR_MARGIN * (high - low)
    fits = ((low - margin)[:, None] <= theta) & (theta <= (high + margin)[:, None])
    pairs = np.argwhere(np.triu(fits & fits.T, 1)).tolist()
    images = [
        np.where(np.arange(len(theta)) == i, -theta, theta) for i in np.flatnonzero((low <= -theta) & (-theta <= high))
    ]
    for count in range(1, settings.MAX_EXCHANGES + 1):
        for chosen in islice(_disjoint(pairs[: settings.MAX_IMAGES], count), settings.MAX_IMAGES):
            first, second = np.transpose(chosen)
            image = theta.copy()
            image[first] = theta[second]
            image[second] = theta[first]
            images.append(np.select([image < low, image > high], [low + margin / 4, high - margin / 4], image))
    return np.reshape(images, (-1, len(theta)))


def _disjoint(pairs: list[list[int]], count: int) -> Iterator[tuple[list[int], ...]]:
    tried = islice(combinations(pairs, count), 50 * settings.MAX_IMAGES)
    return (chosen for chosen in tried if len({i for pair in chosen for i in pair}) == 2 * count)
