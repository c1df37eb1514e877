"""Each kind of file gives the map of a clean copy, or a message that names the cause."""

import io

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from PIL import Image, ImageOps
from PIL.PngImagePlugin import PngInfo
from scipy import ndimage

from torchacos._cli import main
from torchacos._media.reading.pictures import read_picture
from torchacos.vision import MaskFolder, Saliency
from torchacos.vision.saliency._borders import prepare

from ..scenes import woven_scene

STREAM = np.random.RandomState(0)
SCENE = Image.fromarray((255 * woven_scene(120, 160)[0]).to(torch.uint8).permute(1, 2, 0).numpy())
ROAD = STREAM.normal(130, 10, (120, 160))
ROAD[20:100, 70:73] -= 70
ROAD = ROAD.astype(np.uint8)


def mapped(folder, preset):
    assert main(["saliency", str(folder), "--out", str(folder / "out"), "--preset", preset]) == 0
    return {
        path.stem: np.array(Image.open(path)).astype(float) for path in folder.glob("out/*.png")
    }


def test_sensors_and_scientific_tiffs(tmp_path):
    deep, colour = ROAD.astype("u2"), np.dstack([ROAD] * 3)
    hot, holes = deep + 29500, ROAD.astype("f4")
    hot[100, 10], holes[:3, :3] = 65535, -9999
    nodata = {"extratags": [(42113, "s", 0, "-9999")]}
    for name, (values, options) in {
        "kelvin": (290 + ROAD.astype("f4") / 50, {}),
        "float64": (ROAD * 1e-60, {}),
        "signed": (ROAD.astype("i2") - 200, {"compression": "lzw"}),
        "planes": (
            colour.transpose(2, 0, 1) + np.uint16(3000),
            {"photometric": "rgb", "planarconfig": "separate"},
        ),
        "float colour": (colour / np.float32(255), {"photometric": "rgb", "tile": (32, 32)}),
        "white is zero": (65535 - deep * 257, {"photometric": "miniswhite"}),
        "alike bands": (
            np.dstack([ROAD] * 6),
            {"photometric": "minisblack", "planarconfig": "contig"},
        ),
        "turned": (np.rot90(deep), {"extratags": [(274, "H", 1, 6)], "bigtiff": True}),
        "nodata": (holes, nodata),
        "nan": (np.where(holes < 0, np.nan, holes), {}),
    }.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", values, **options)
    with tifffile.TiffWriter(tmp_path / "thumbnail first.tif") as writer:
        writer.write(ROAD[::4, ::4], subfiletype=1)
        writer.write(ROAD)
    Image.fromarray(ROAD).save(tmp_path / "clean.png")
    Image.fromarray(deep + 29500).save(tmp_path / "thermal.png")
    Image.fromarray(hot).save(tmp_path / "hot pixel.png")
    (tmp_path / "deep colour.png").write_bytes(imagecodecs.png_encode(colour + np.uint16(1024)))
    maps = mapped(tmp_path, "defects")
    assert len(maps) == 15
    assert maps["clean"][25:95, 71].min() > 128
    for name, found in maps.items():
        assert np.abs(found - maps["clean"]).mean() < 1.5, name
    assert not maps["nodata"][:3, :3].any()


def test_a_cubes_bands_are_its_features(tmp_path, capsys):
    cube = STREAM.rand(40, 50, 3) @ STREAM.rand(3, 30) + STREAM.normal(0, 0.01, (40, 50, 30))
    cube[4, 5:9] += 0.2 * (-1) ** np.arange(30)  # no change of brightness
    cube[..., 7] = np.nan
    tifffile.imwrite(tmp_path / "cube.tif", cube, photometric="minisblack", planarconfig="contig")
    tifffile.imwrite(
        tmp_path / "pages.tif",
        cube.transpose(2, 0, 1).astype("f4"),
        imagej=True,
        metadata={"axes": "CYX"},
    )
    maps = mapped(tmp_path, "defects")
    assert [np.argwhere(found > 200).tolist() for found in maps.values()] == [
        [[4, x] for x in range(5, 9)]
    ] * 2
    assert "29 bands" in capsys.readouterr().err


def test_other_formats_and_long_metadata(tmp_path):
    text = PngInfo()
    text.add_text("workflow", "x" * 3_000_000, zip=True)
    SCENE.save(tmp_path / "clean.png")
    SCENE.save(tmp_path / "long.png", pnginfo=text)
    pillow_heif.from_pillow(SCENE).save(tmp_path / "heic.heic", quality=95)
    for suffix in ("avif", "jp2", "tga", "qoi", "pcx"):
        SCENE.save(tmp_path / f"{suffix}.{suffix}", quality=95)
    maps = mapped(tmp_path, "objects")
    assert len(maps) == 8
    assert all(np.abs(found - maps["clean"]).mean() < 3 for found in maps.values())


def test_refusals_give_the_true_reason(tmp_path, monkeypatch):
    thumbnail = np.array(SCENE)
    tifffile.imwrite(tmp_path / "a.nef", thumbnail)
    tifffile.imwrite(tmp_path / "dng.tif", thumbnail, extratags=[(50706, "B", 4, (1, 4, 0, 0))])
    tifffile.imwrite(tmp_path / "complex.tif", ROAD * 1j)
    tifffile.imwrite(tmp_path / "large.tif", np.zeros((300, 300)))
    (tmp_path / "a.heic").write_bytes(b"\0\0\0\x18ftypheic")
    monkeypatch.setattr("torchacos._media.reading.pictures._formats", lambda: ["PNG"])
    reasons = {
        "a.nef": "raw file",
        "dng.tif": "raw file",
        "complex.tif": "complex",
        "large.tif": "--max-pixels",
        "a.heic": r"\[heic\]",
    }
    for name, reason in reasons.items():
        with pytest.raises(ValueError, match=f"{name}: .*{reason}"):
            read_picture(tmp_path / name, 50_000)


def test_max_pixels_is_the_only_limit_and_pillows_is_left_alone(mask_folder, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert MaskFolder(mask_folder)[0][0].shape == (3, 60, 80)
    assert Image.MAX_IMAGE_PIXELS == 100


def jpeg(image, quality=75):
    image.save(content := io.BytesIO(), "JPEG", quality=quality)
    return Image.open(content)


def valid_part(image, preset, tmp_path):
    image.save(tmp_path / "a.png")
    valid = prepare(read_picture(tmp_path / "a.png"), Saliency.from_preset(preset)).valid
    return None if valid is None else valid[0].numpy()


@pytest.mark.parametrize("preset", ["objects", "defects"])
@pytest.mark.parametrize(
    "margins", [(21, 21, 21, 21), (0, 27, 0, 27), (35, 0, 35, 0), (9, 9, 9, 40)]
)
@pytest.mark.parametrize("fill", ["white", "black", "#d02060", "clear"])
def test_frames_and_letterboxes_are_left_out_even_after_jpeg(preset, margins, fill, tmp_path):
    expected = np.array(ImageOps.expand(Image.new("1", SCENE.size, 1), margins))
    framed = (
        ImageOps.expand(SCENE.convert("RGBA"), margins)
        if fill == "clear"
        else ImageOps.expand(SCENE, margins, fill)
    )
    assert np.array_equal(valid_part(framed, preset, tmp_path), expected)
    if fill != "clear":
        assert (valid_part(jpeg(framed), preset, tmp_path) != expected).mean() < 0.02
        assert valid_part(framed, "paper", tmp_path) is None


@pytest.mark.parametrize("lossy", [False, True])
def test_a_part_of_any_shape_on_a_flat_fill(lossy, tmp_path):
    part = Image.fromarray(ROAD).rotate(25, expand=True)
    inside, valid = (
        np.array(part) > 0,
        valid_part(jpeg(part) if lossy else part, "defects", tmp_path),
    )
    assert not (valid & ~inside).any()
    assert valid[ndimage.binary_erosion(inside, iterations=6)].all()


def test_plain_backgrounds_and_flat_surfaces_are_data(tmp_path):
    studio, flat = Image.new("RGB", (400, 300), "white"), np.full((200, 200), 200, "u1")
    studio.paste(SCENE, (120, 90))
    flat[50:120, 50:120] = 30
    assert valid_part(studio, "objects", tmp_path) is None
    assert valid_part(Image.fromarray(flat), "defects", tmp_path) is None


@pytest.mark.parametrize("colour", [255, 128, 0])
def test_a_cut_out_is_the_object_in_any_colour(colour, tmp_path):
    pixels, disc = np.full((120, 160, 4), colour, "u1"), woven_scene(120, 160)[1].numpy()
    pixels[..., 3] = 255 * disc
    Image.fromarray(pixels).save(tmp_path / "a.png")
    found = mapped(tmp_path, "objects")["a"]
    assert found[disc].mean() > 200
    assert not found[~disc].any()
