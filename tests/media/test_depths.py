"""Deep pictures, extra channels and masks of labels."""

import numpy as np
import pytest
import tifffile
from imagecodecs import png_encode
from PIL import Image
from scipy import ndimage

from torchacos._media.labels.labels import Choice
from torchacos._media.labels.mask_files import MaskFiles
from torchacos._media.reading.pictures import read_raster

RGB = np.random.RandomState(0).randint(0, 1000, (9, 12, 3)).astype("u2")


def read_target(path):
    labels = MaskFiles([path], {path: [path]}, path.parent, Choice(None, None, 10**8))
    with Image.open(path) as image:
        return labels.target(path, image.size[::-1])


def test_grey_with_alpha_keeps_16_bits(tmp_path):
    (path := tmp_path / "a.png").write_bytes(png_encode(RGB[..., :2].copy()))
    raster = read_raster(path)
    assert (raster.values == RGB[..., :1]).all()
    np.testing.assert_allclose(raster.alpha, RGB[..., 1] / 65535, rtol=1e-6)


@pytest.mark.parametrize("kind", [b"P3", b"P6"])
def test_a_ppm_keeps_16_bits(kind, tmp_path):
    body = RGB.astype(">u2").tobytes() if kind == b"P6" else " ".join(map(str, RGB.flat)).encode()
    (path := tmp_path / "a.ppm").write_bytes(kind + b" 12 9 1023\n" + body)
    assert (read_raster(path).values == RGB).all()


def test_a_tiffs_extra_channels(tmp_path):
    half = np.full((9, 12), 32768, "u2")
    kinds = ["assocalpha", "unspecified"]
    tifffile.imwrite(
        path := tmp_path / "a.tif",
        np.dstack([RGB, half, half]),
        photometric="rgb",
        extrasamples=kinds,
    )
    raster = read_raster(path)
    assert (raster.values == 2 * RGB).all() and "left out" in raster.note
    np.testing.assert_allclose(raster.alpha, 0.5, atol=1e-4)


@pytest.mark.parametrize("labels", [(1, 2, 3), (1, 40, 200), (1, 2, 700)])
def test_every_label_but_zero_is_an_object_and_a_soft_edge_is_cut_in_half(labels, tmp_path):
    mask = np.zeros((60, 90), "u1" if max(labels) < 256 else "u2")
    mask[15:45, 15:75] = np.repeat(labels, 20)
    Image.fromarray(mask).save(tmp_path / "labels.png")
    assert (read_target(tmp_path / "labels.png") == (mask > 0)).all()
    soft = ndimage.gaussian_filter(255 * (mask > 0).astype("u1"), 3)
    Image.fromarray(soft).save(tmp_path / "soft.png")
    assert (read_target(tmp_path / "soft.png") == (soft > soft.max() / 2)).all()
