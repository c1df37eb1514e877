"""A picture's subject on a transparent ground, in its own colours and at its own resolution."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageCms, ImageColor, ImageOps
from torch import Tensor
from torch.nn import functional

from ..._operators.images import resize, size_of, size_within, to_float
from ..reading.pictures import Picture, opened, read_raster
from .outputs import encode_png, viewable
from .provenance import png_chunk

_ANY_SIZE = 2**63  # the picture has been read once already
_INCH = 0.0254  # metres
_PNG_FRACTION = 100_000
_ESTIMATED_PIXELS = 400_000  # of the copy on which the colours on each side of an edge are found
_SURE = 0.9  # of the highest opacity, from which a pixel shows the subject alone
_EDGE_REACH = 3  # pixels of that copy


def encode_cutout(
    source: Path | None, picture: Picture, levels: Tensor, background: str | None = None
) -> bytes:
    """An RGBA PNG. With no background its alpha is the map, uint8 (H, W), times its own."""
    colours, chunks = _as_shown(source, picture)
    white = np.iinfo(colours.dtype).max
    own = picture.alpha
    opacity = levels / 255
    is_opaque = torch.ones_like(levels, dtype=torch.bool) if own is None else own[0] == 1
    _remove_fringe(colours, opacity, is_opaque)
    alpha = (white * (opacity if own is None else opacity * own[0])).round().numpy()
    if background is not None:
        fill = np.array(colour_of(background), np.float32) * (white / 255)
        mixed = fill + (colours - fill) * (alpha / white)[..., None]
        colours, alpha = mixed.round().astype(colours.dtype), np.full_like(alpha, white)
    colours[alpha == 0] = 0  # or any editor would bring the background back
    return encode_png(np.dstack([colours, alpha.astype(colours.dtype)]), chunks)


def colour_of(name: str) -> tuple[int, ...]:
    try:
        return ImageColor.getrgb(name)[:3]
    except ValueError:
        raise ValueError(
            f"the background must be a colour such as white or #336699, got {name!r}"
        ) from None


def _as_shown(source: Path | None, picture: Picture) -> tuple[np.ndarray, bytes]:
    """RGB values (H, W, 3) of 8 or 16 bits, and the PNG chunks that say how to show them."""
    colours = viewable(picture.pixels).copy()
    if source is None:
        return colours, b""
    if picture.pixels.is_floating_point():  # which has been stretched, for the model
        values = read_raster(source, _ANY_SIZE).values
        if values.dtype == np.uint16 and values.shape[2] in (1, 3):
            colours = np.broadcast_to(values, colours.shape).copy()
    try:
        with opened(source, _ANY_SIZE) as image:
            chunks = _resolution(image)
            profile = image.info.get("icc_profile")
            if not profile:
                return colours, chunks + _gamma(image)
            if profile[16:20] == b"RGB ":
                return colours, chunks + png_chunk(b"iCCP", b"ICC\0\0" + zlib.compress(profile))
            return _in_srgb(image, profile, colours), chunks
    except OSError:  # a TIFF that Pillow does not read, and so no photograph
        return colours, b""


def _in_srgb(image: Any, profile: bytes, otherwise: np.ndarray) -> np.ndarray:
    """An RGB file cannot carry the profile of a grey or a CMYK picture."""
    upright = ImageOps.exif_transpose(image)
    upright = upright.convert("L") if upright.mode == "LA" else upright
    try:
        srgb = ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(upright, io.BytesIO(profile), srgb, outputMode="RGB")
    except ImageCms.PyCMSError:  # viewers ignore a profile that does not fit, too
        return otherwise
    return np.array(shown)


def _resolution(image: Image.Image) -> bytes:
    exif = image.getexif()
    tagged = exif.get(ExifTags.Base.XResolution), exif.get(ExifTags.Base.YResolution)
    in_inches = exif.get(ExifTags.Base.ResolutionUnit, 2) == 2
    dpi = image.info.get("dpi", tagged if in_inches else (None, None))
    if not all(each and 1 < float(each) < 1e6 for each in dpi):
        return b""
    is_turned = exif.get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
    across, down = (round(float(each) / _INCH) for each in (dpi[::-1] if is_turned else dpi))
    return png_chunk(b"pHYs", struct.pack(">IIB", across, down, 1))


def _gamma(image: Image.Image) -> bytes:
    """What a PNG may have in place of a profile."""
    chunks = b""
    if image.format == "PNG" and "srgb" not in image.info:
        for kind, name in (b"gAMA", "gamma"), (b"cHRM", "chromaticity"):
            if name in image.info:
                numbers = np.round(_PNG_FRACTION * np.atleast_1d(image.info[name]))
                chunks += png_chunk(kind, numbers.astype(">u4").tobytes())
    return chunks


def _remove_fringe(colours: np.ndarray, opacity: Tensor, is_opaque: Tensor) -> None:
    """Take the background's colour out of the pixels along the subject's edge, in place.

    A pixel there is a mix of the colours on the two sides. It is moved along the line between
    those to the subject's end, which keeps its own texture.
    """
    rows, columns = ((opacity > 0) & (opacity < 1) & is_opaque).nonzero().unbind(1)
    pixels = torch.from_numpy(colours).permute(2, 0, 1)[None]
    size = size_within(pixels, _ESTIMATED_PIXELS)
    small = resize(to_float(pixels), size)
    rough = resize(opacity[None, None], size)
    outside = (
        (rough < rough.max() / 2) & (resize(is_opaque[None, None].float(), size) > 0.5)
    ).float()
    is_near_edge = functional.max_pool2d(outside, 2 * _EDGE_REACH + 1, 1, _EDGE_REACH) > 0
    inside = ((rough >= _SURE * rough.max()) & ~is_near_edge).float()
    inside = inside if inside.any() else (rough >= _SURE * rough.max()).float()
    if not (len(rows) and outside.any()):
        return
    cells = rows * size[0] // len(opacity), columns * size[1] // opacity.shape[1]
    subject = _spread(small, inside)[0, :, cells[0], cells[1]].T
    background = _spread(small, outside * (1 - rough) ** 8)[0, :, cells[0], cells[1]].T

    white = np.iinfo(colours.dtype).max
    places = (rows.numpy(), columns.numpy())
    own = torch.from_numpy(colours[places] / np.float32(white))
    line = subject - background
    share = ((own - background) * line).sum(1, True) / (line.square().sum(1, True) + 1e-6)
    cleaned = own + (1 - share.clamp(0, 1)) * line * is_near_edge[0, 0][cells][:, None]
    # A faint pixel has no texture of the subject's to keep.
    cleaned = subject.lerp(cleaned, (2 * opacity[rows, columns, None]).clamp_max(1))
    colours[places] = (white * cleaned.clamp(0, 1)).round().numpy()


def _spread(colours: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean colour around each pixel, from as far away as it takes to find weight."""
    if max(size_of(colours)) == 1:
        return colours
    sums, totals = (
        functional.avg_pool2d(each, 2, ceil_mode=True) for each in (colours * weights, weights)
    )
    coarse = _spread(sums / totals.clamp_min(1e-12), (4 * totals).clamp_max(1))
    return resize(coarse, size_of(colours)).lerp(colours, weights)
