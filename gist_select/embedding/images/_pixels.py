"""Pictures as cameras, editors and instruments save them, made into upright 8-bit RGB."""

import io
import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from gist_select._errors import FormatError, InputError
from gist_select._typing import Array

MOST_PIXELS = 150_000_000
_DECODERS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")  # None of these starts another program.
_FEWEST_LEVELS = 16  # Of 256. A deep image with less contrast than this would look blank.

Encoded = str | os.PathLike[str] | bytes


def read_image(file: Encoded, least_side: int | None = None) -> Image.Image:
    """Decode the picture in a file, or in a file's bytes.

    With `least_side`, a JPEG is decoded at a half, a quarter or an eighth of its size if both sides stay that long.
    """
    try:
        with warnings.catch_warnings(action="ignore"), _opened(file) as image:
            if image.width * image.height > MOST_PIXELS:
                raise ValueError(f"it has {image.width} x {image.height} pixels; the limit is {MOST_PIXELS:,}")
            if least_side is not None:
                image.draft(None, (least_side, least_side))
            return as_rgb(_deep_colour(image, file) if re.search(r"RGBA?;16[BLN]", str(image.tile)) else image)
    except Exception as error:  # Decoders raise nearly anything on damaged files.
        cause = "it is in no known format of images" if isinstance(error, UnidentifiedImageError) else error
        raise FormatError(f"image {'data' if isinstance(file, bytes) else file} cannot be read: {cause}") from None


def _opened(file: Encoded) -> Any:
    return Image.open(io.BytesIO(file) if isinstance(file, bytes) else file, formats=_DECODERS)


def _deep_colour(image: Image.Image, file: Encoded) -> Image.Image:
    """Make 16-bit colour 8-bit. Pillow keeps the high bytes; if they are too few, the low ones are read too."""
    pixels = np.array(ImageOps.exif_transpose(image))
    if np.ptp(pixels[..., :3]) < _FEWEST_LEVELS:
        with _opened(file) as again:
            make = getattr(again.tile[0], "_make", tuple)  # Tiles are named tuples since Pillow 11.
            again.tile = [make((*tile[:3], _other_byte_order(tile[3]))) for tile in again.tile]
            low = np.asarray(ImageOps.exif_transpose(again))
        pixels[..., :3] = _eight_bit(pixels[..., :3].astype(np.uint16) * 256 + low[..., :3])
    return Image.fromarray(pixels)


def _other_byte_order(arguments: Any) -> Any:
    if isinstance(arguments, tuple):
        return (_other_byte_order(arguments[0]), *arguments[1:])
    return arguments[:-1] + {"B": "L", "L": "B", "N": "B" if np.little_endian else "L"}[arguments[-1]]


def as_rgb(image: Image.Image) -> Image.Image:
    """Make a picture upright 8-bit RGB, with transparency on white."""
    if image.getexif():
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # Pillow would clip these to 0..255.
        image = Image.fromarray(_eight_bit(np.asarray(image)))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def as_input(image: Any, name: str) -> Tensor:
    """Turn what a transform returned into the network's input."""
    if isinstance(image, Mapping) and "pixel_values" in image:  # An image processor returns a batch of one.
        image = image["pixel_values"][0]
    try:
        return torch.as_tensor(np.array(image) if isinstance(image, np.ndarray) else image).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{name} gives a {type(image).__name__}: items must be images, paths or tensors,"
            " and transform must return a tensor"
        ) from None


def are_pixels(values: Any) -> bool:
    """Whether an array or tensor holds unsigned integers in the shape of a picture."""
    if not str(getattr(values, "dtype", "")).endswith(("uint8", "uint16")):
        return False
    return values.ndim == 2 or (values.ndim == 3 and bool({values.shape[0], values.shape[2]} & {1, 3, 4}))


def from_pixels(values: Array) -> Image.Image:
    if values.ndim == 3 and values.shape[2] not in (1, 3, 4):
        values = np.moveaxis(values, 0, 2)
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[..., 0]
    return Image.fromarray(values if values.dtype == np.uint8 else _eight_bit(values))


def _eight_bit(values: Array) -> Array:
    """Scale to 8 bits from the first usual range that holds the values, or else from their own range."""
    finite = values[np.isfinite(values)] if values.dtype.kind == "f" else values
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    whites = (1, 255, 4095, 65535) if values.dtype.kind == "f" else (255, 4095, 65535)
    black, white = 0.0, float(next((white for white in whites if high <= white), high))
    if low < high and (low < 0 or high > 65535 or (high - low) * 256 < _FEWEST_LEVELS * white):
        black, white = low, high
    levels = (np.nan_to_num(values, nan=low, posinf=high, neginf=low).astype(np.float64) - black) * 255
    return (levels / (white - black)).clip(0, 255).astype(np.uint8)
