"""A 3 x 3 convolution with a quarter of the multiplications: Winograd's F(4 x 4, 3 x 3).

Tiles of 6 x 6 pixels and the filters are transformed so that the convolution becomes 36 matrix products, one for each
place in a tile. Each tile of products is transformed back into 4 x 4 pixels. All maps have their channels last.
"""

import math

import numpy as np
import torch
from torch import Tensor

from gist_select._typing import Array, compiled, compiled_sums
from gist_select.kernels._threads import in_parallel

GEOMETRY = ((1, 1), (1, 1), (1, 1), 1)  # The stride, padding, dilation and groups that it computes.
_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)  # They round half as much as the usual 0, 1, -1, 2 and -2.
_LEAST_CHANNELS, _LEAST_TILES = 32, 16  # With fewer, transforming the maps or reading the filters takes the gain.
_PIXELS_A_THREAD = 2 * 56 * 56  # The tiles of more leave the cache, and take fresh pages of memory every time.


def _evaluation(terms: int) -> Array:
    """Make the matrix that evaluates a polynomial at the points and at infinity."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_INWARDS = np.ascontiguousarray(np.linalg.inv(_evaluation(6)).T, np.float32)
_OUTWARDS = np.ascontiguousarray(_evaluation(4).T, np.float32)


def pays(weight: Tensor, batch: int, height: int, width: int) -> bool:
    """Whether these filters are quicker in tiles, on a batch of maps of this size."""
    tiles = math.ceil(height / 4) * math.ceil(width / 4)
    is_large = min(weight.shape[:2]) >= _LEAST_CHANNELS and batch * tiles >= _LEAST_TILES
    return weight.shape[2:] == (3, 3) and is_large and 36 * tiles <= 9 * height * width / 2


def tile_filters(weight: Tensor) -> Tensor:
    """Turn (outputs, inputs, 3, 3) into (36, inputs, outputs)."""
    transform = torch.from_numpy(np.kron(_evaluation(3), _evaluation(3))).to(weight)
    return (transform @ weight.permute(2, 3, 1, 0).reshape(9, -1)).view(36, weight.shape[1], -1)


def convolve(maps: Tensor, filters: Tensor, bias: Tensor | None, relu: bool) -> Tensor:
    """Convolve (items, channels, height, width) with what `tile_filters` made."""
    items, _, height, width = maps.shape
    made, floor = maps.new_empty(items, height, width, filters.shape[2]), np.float32(0 if relu else -np.inf)
    added = (maps.new_zeros(filters.shape[2]) if bias is None else bias.contiguous()).numpy()
    step = torch.get_num_threads() * max(1, _PIXELS_A_THREAD // (height * width))
    for images, results in zip(maps.permute(0, 2, 3, 1).contiguous().split(step), made.split(step), strict=True):
        _convolve(images.numpy(), filters, added, floor, results.numpy())
    return made.permute(0, 3, 1, 2)


def _convolve(images: Array, filters: Tensor, bias: Array, floor: np.float32, results: Array) -> None:
    items, height, width, channels = images.shape
    tiles = filters.new_empty(items, math.ceil(height / 4), math.ceil(width / 4), 6, 6, channels)
    cut = tiles.numpy()
    in_parallel(lambda item: _cut(images[item], cut[item]), range(items))
    products = torch.bmm(tiles.view(-1, 36, channels).transpose(0, 1), filters).view(36, *cut.shape[:2], -1).numpy()
    in_parallel(lambda item: _join(products, item, bias, floor, results[item]), range(items))


@compiled_sums
def _multiply(matrix: Array, source: Array, target: Array) -> None:
    """Set `target` to `matrix @ source`, for a source of six rows."""
    for row in range(len(matrix)):
        a, b, c = matrix[row, 0], matrix[row, 1], matrix[row, 2]
        d, e, f = matrix[row, 3], matrix[row, 4], matrix[row, 5]
        for n in range(source.shape[1]):
            first = a * source[0, n] + b * source[1, n] + c * source[2, n]
            target[row, n] = first + d * source[3, n] + e * source[4, n] + f * source[5, n]


@compiled
def _copy(source: Array, target: Array) -> None:
    for n in range(len(source)):  # Several times as quick as Numba's assignment to a slice.
        target[n] = source[n]


@compiled
def _cut(image: Array, tiles: Array) -> None:
    """Fill (down, across, 6, 6, channels) with the transformed tiles of (height, width, channels)."""
    height, _, channels = image.shape
    band = np.zeros((6, (4 * tiles.shape[1] + 2) * channels), np.float32)
    mixed = np.empty_like(band)
    pixels, columns = image.reshape(height, -1), mixed.reshape(6, -1, channels)
    for down in range(len(tiles)):
        for row in range(6):
            if 0 <= 4 * down + row - 1 < height:
                _copy(pixels[4 * down + row - 1], band[row, channels:])
            else:
                band[row] = 0
        _multiply(_INWARDS, band, mixed)
        for across in range(tiles.shape[1]):
            for row in range(6):
                _multiply(_INWARDS, columns[row, 4 * across : 4 * across + 6], tiles[down, across, row])


@compiled
def _join(products: Array, item: int, bias: Array, floor: np.float32, image: Array) -> None:
    """Fill (height, width, channels) from one item of (36, items, down, across x channels)."""
    height, width, channels = image.shape
    length = products.shape[3]
    band, mixed = np.empty((36, length), np.float32), np.empty((4, 6, length), np.float32)
    pixels = np.empty((4, length), np.float32)
    for down in range(products.shape[2]):
        for place in range(36):
            _copy(products[place, item, down], band[place])
        _multiply(_OUTWARDS, band.reshape(6, -1), mixed.reshape(4, -1))
        for row in range(min(4, height - 4 * down)):
            _multiply(_OUTWARDS, mixed[row], pixels)
            for column in range(width):
                source, target = pixels[column % 4, column // 4 * channels :], image[4 * down + row, column]
                for n in range(channels):
                    value = source[n] + bias[n]
                    target[n] = floor if value < floor else value
