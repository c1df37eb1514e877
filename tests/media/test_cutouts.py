"""A cut-out shows the subject as the picture did, and nothing of the background."""

import io

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image, ImageCms
from scipy import ndimage

from torchacos._media.reading.pictures import read_picture
from torchacos._media.writing.cutouts import encode_cutout

RED, GREEN = np.array([200, 60, 40]), np.array([40, 160, 70])
COVER = ndimage.gaussian_filter(np.pad(np.ones((40, 50)), 20), 1.5)
LEVELS = np.uint8((255 * COVER).round())
PIXELS = np.uint8(GREEN + COVER[..., None] * (RED - GREEN))


def cut_out(path):
    return encode_cutout(path, read_picture(path), torch.from_numpy(LEVELS))


def reopened(path):
    return Image.open(io.BytesIO(cut_out(path)))


def test_soft_edges_lose_the_backgrounds_colour_and_nothing_is_left_under_the_rest(tmp_path):
    Image.fromarray(PIXELS).save(tmp_path / "a.png")
    rgba = np.array(reopened(tmp_path / "a.png")).astype(int)
    assert (rgba[..., 3] == LEVELS).all() and not rgba[LEVELS == 0].any()
    assert abs(rgba[LEVELS > 0, :3] - RED).max() < 15
    assert (rgba[LEVELS == 255, :3] == PIXELS[LEVELS == 255]).all()


def test_translucent_pixels_keep_their_colour_and_their_alpha(tmp_path):
    alpha = np.full(LEVELS.shape, 255, np.uint8)
    alpha[35:45, 35:55] = 80
    Image.fromarray(np.dstack([PIXELS, alpha])).save(tmp_path / "a.png")
    assert np.array(reopened(tmp_path / "a.png"))[40, 45].tolist() == [*PIXELS[40, 45], 80]


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_the_profile_and_the_resolution_are_kept(suffix, tmp_path):
    profile, path = imagecodecs.cms_profile("adobergb"), tmp_path / f"a.{suffix}"
    Image.fromarray(PIXELS).save(path, icc_profile=profile, dpi=(300, 150))
    info = reopened(path).info
    assert info["icc_profile"] == profile and info["dpi"] == pytest.approx((300, 150), abs=0.1)


def test_a_grey_pictures_profile_is_applied(tmp_path):
    profile, grey = imagecodecs.cms_profile("gray", gamma=1.0), Image.fromarray(PIXELS[..., 1])
    grey.save(tmp_path / "a.png", icc_profile=profile)
    srgb = ImageCms.createProfile("sRGB")
    shown = ImageCms.profileToProfile(grey, io.BytesIO(profile), srgb, outputMode="RGB")
    assert reopened(tmp_path / "a.png").getpixel((45, 40))[:3] == shown.getpixel((45, 40))
    assert shown.getpixel((45, 40))[0] > grey.getpixel((45, 40)) + 30


def test_sixteen_bits_are_kept(tmp_path):
    deep = PIXELS.astype(np.uint16) * 100 + 7
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(deep))
    assert imagecodecs.png_decode(cut_out(tmp_path / "a.png"))[40, 45].tolist() == [
        *deep[40, 45],
        65535,
    ]
