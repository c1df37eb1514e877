"""TIFFs as science writes them: any depth, planes, many bands and nodata."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

MAGIC = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
RAW = "a camera's raw file, of which only the thumbnail could be read: develop it to a TIFF or JPEG"
_ORIENTATION_TAG = 274
_NODATA_TAG = 42113
_DNG_VERSION_TAG = 50706
_WHITE_IS_ZERO = 0  # this and the next four are photometric interpretations
_GREY = 1
_RGB = 2
_PALETTE = 3
_SENSOR = (32803, 34892)  # a camera's raw data
_PREMULTIPLIED = 1  # a kind of extra sample
_ALPHAS = (1, 2)  # the kinds that are transparency
_BAND_AXES = "SCE"  # tifffile's letters for samples, channels and wavelengths
_MOST_TRAILING_BANDS = 16  # in an unnamed last axis


class Raster(NamedTuple):
    values: np.ndarray  # (H, W, bands)
    frames: int = 1
    nodata: float | None = None
    alpha: np.ndarray | None = None  # (H, W) in [0, 1]
    note: str = ""


def _main_page(tiff: Any) -> Any:
    """The first picture that is no thumbnail."""
    first = tiff.pages.first
    pages = [first, *(first.pages or ())]
    tiff.filehandle.seek(8)
    is_canon = tiff.filehandle.read(2) == b"CR"
    if is_canon or any(
        _DNG_VERSION_TAG in page.tags or page.photometric in _SENSOR for page in pages
    ):
        raise ValueError(RAW)
    if first.is_reduced:
        return max([*pages, *(page.aspage() for page in tiff.pages)], key=lambda page: page.size)
    return first


def tiff_size(path: Path) -> tuple[int, int]:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page = _main_page(tiff)
        return page.imagewidth, page.imagelength


def read_tiff(path: Path, max_pixels: int) -> Raster | str:
    """The raster, or where Pillow is the one to read it, a note that may be empty."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        page: Any = _main_page(tiff)
        whole, axes = _with_bands(tiff, page)
        pixels = np.prod(
            [side for side, axis in zip(whole.shape, axes, strict=True) if axis in "YX"]
        )
        if pixels > max_pixels:
            raise too_large(page.imagewidth, int(pixels) // page.imagewidth, max_pixels)
        first = page is tiff.pages.first
        extra = [kind for kind in page.extrasamples if kind not in _ALPHAS]
        plain = page.bitspersample <= 8 and page.sampleformat == 1 and whole is page and not extra
        if first and (page.photometric > _RGB or (plain and _NODATA_TAG not in page.tags)):
            return ""
        try:
            values = whole.asarray()
        except (ValueError, ImportError, NotImplementedError) as error:
            if "imagecodecs" not in str(error):
                raise
            remedy = "install torchacos with its extra, as in pip install '.[tiff]'"
            colour = page.photometric == _RGB and page.dtype.kind == "u" and page.planarconfig == 1
            if not first or whole is not page or not (colour or page.samplesperpixel == 1):
                raise ValueError(
                    f"its compression needs the package imagecodecs: {remedy}"
                ) from error
            return f"read at 8 bits. For its full depth, {remedy}" if colour and not plain else ""
        frames = (
            sum(not each.aspage().subfiletype & 0b101 for each in tiff.pages)
            if whole is page
            else 1
        )
        return _as_raster(values, axes, page)._replace(frames=max(frames, 1))


def _with_bands(tiff: Any, page: Any) -> tuple[Any, str]:
    """The series if its pages are bands, or else the page, and the names of its axes."""
    series = tiff.series[0]
    if len(series.shape) == 3 and series.shape != page.shape and series.keyframe is page:
        if series.axes[0] in _BAND_AXES:
            return series, "SYX"
        if series.axes == "QYX" and series.shape[2] <= _MOST_TRAILING_BANDS < min(series.shape[:2]):
            return series, "YXS"
    return page, page.axes


def _as_raster(values: np.ndarray, axes: str, page: Any) -> Raster:
    if values.dtype.kind == "c":
        raise ValueError("its pixels are complex: save their magnitudes")
    values = values[tuple(slice(None) if axis in "YXS" else 0 for axis in axes)]
    kept = [axis for axis in axes if axis in "YXS"]
    values = np.moveaxis(values, kept.index("S"), -1) if "S" in kept else values[..., None]
    values = values.astype(np.uint8) if values.dtype == bool else values
    values = upright(values, int(page.tags.valueof(_ORIENTATION_TAG, 1)))
    white = 2**page.bitspersample - 1 if values.dtype.kind == "u" else 1
    alpha = None
    note = ""
    nodata = page.tags.valueof(_NODATA_TAG)
    nodata = None if nodata is None else float(str(nodata).strip("\0 ").replace(",", "."))
    first = values.shape[2] - len(page.extrasamples)
    alphas = [at for at, kind in enumerate(page.extrasamples, first) if kind in _ALPHAS]
    if alphas:
        alpha = np.clip(values[..., alphas[0]] / np.float32(white), 0, 1)
        values = np.delete(values, alphas, 2)
        if _PREMULTIPLIED in page.extrasamples:
            plain = values / np.where(alpha > 0, alpha, 1)[..., None]
            plain = plain if values.dtype.kind == "f" else plain.round().clip(0, white)
            values = plain.astype(values.dtype)
    if page.photometric == _RGB and values.shape[2] > 3 and not page.is_geotiff:
        values = values[..., :3]
        note = "its channels beyond red, green and blue are left out"
    if page.photometric == _PALETTE:
        values = page.colormap.T[values[..., 0]]
    elif page.photometric == _WHITE_IS_ZERO:
        values = white - values
        nodata = None if nodata is None else white - nodata
    return Raster(values, 1, nodata, alpha, note)


def is_stack(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        return bool(_time_axis(tiff.series[0])) or len(_plain_pages(tiff)) > 1


def _time_axis(series: Any) -> str:
    axes = [axis for axis in series.axes if axis not in "YX" + _BAND_AXES]
    return "T" if "T" in axes else "".join(axes[:1])


def _plain_pages(tiff: Any) -> list[Any]:
    """The pages of a stack that was written one page at a time."""
    return [
        each.keyframe
        for each in tiff.series
        if each.shape == tiff.pages.first.shape and not each.keyframe.subfiletype & 0b101
    ]


def read_stack(path: Path) -> Iterator[tuple[Raster, float | None]]:
    """Each frame, and its seconds if ImageJ gave them. Channels and depths are averaged."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        notes = tiff.imagej_metadata or {}
        seconds = notes.get("finterval") or (1 / notes["fps"] if notes.get("fps") else None)
        if not (time := _time_axis(series)):
            for page in _plain_pages(tiff):
                yield _as_raster(page.asarray(), page.axes, page), seconds
            return
        at = series.axes.index(time)
        axes = series.axes[:at] + series.axes[at + 1 :]
        others = tuple(place for place, axis in enumerate(axes) if axis not in "YXS")
        axes = "".join(axis for axis in axes if axis in "YXS")
        for frame in np.moveaxis(series.asarray(out="memmap"), at, 0):
            values = frame.mean(others).astype(frame.dtype) if others else np.array(frame)
            yield _as_raster(values, axes, series.keyframe), seconds


def upright(values: np.ndarray, orientation: int) -> np.ndarray:
    """Undo an EXIF orientation."""
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    return values[
        :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
    ]


def too_large(width: int, height: int, max_pixels: int) -> ValueError:
    return ValueError(
        f"{width} × {height} is over the limit of {max_pixels:,} pixels: raise --max-pixels"
    )
