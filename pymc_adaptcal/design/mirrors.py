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


def adjustment(miss: Array, slopes: Array) -> tuple[int, float] | None:
    """The parameter, and the step in it, that would remove nearly all of an image's `miss` (n,) of the mode's output.

    The `slopes` (p, n) are zero for parameters that must stay. The miss is in units of the noise.
    """
    along = slopes @ miss
    steps = along / np.maximum(np.vecdot(slopes, slopes), 1e-300)
    gains = steps * along
    axis = int(gains.argmax())
    if gains[axis] < max(settings.MIRROR_EXPLAINED * (miss @ miss), settings.NEGLIGIBLE_MODE):
        return None
    return axis, float(steps[axis])


def _disjoint(pairs: list[list[int]], count: int) -> Iterator[tuple[list[int], ...]]:
    tried = islice(combinations(pairs, count), 50 * settings.MAX_IMAGES)
    return (chosen for chosen in tried if len({i for pair in chosen for i in pair}) == 2 * count)
