"""Valid pixels, tiles, and defects drawn to the pixel."""

import pytest
import torch
from torch.nn import functional

from torchacos.vision import Saliency
from torchacos.vision.saliency import _regions, _results, _tiles

from ..scenes import woven_scene

SCENE, DISC = woven_scene(120, 160)


def surface(height, width):
    return 0.5 + 0.025 * torch.randn(1, 1, height, width)


@pytest.mark.parametrize("name", ["paper", "objects", "defects"])
def test_a_frame_that_is_not_valid_changes_nothing(name):
    model, edges = Saliency.from_preset(name), (7, 30, 21, 2)
    framed = functional.pad(SCENE[None], edges, value=torch.nan)
    found, expected = model.analyse(framed, framed[:, :1].isfinite()), model.analyse(SCENE[None])
    torch.testing.assert_close(found.maps, functional.pad(expected.maps, edges), atol=1e-3, rtol=0)
    torch.testing.assert_close(found.image_scores, expected.image_scores, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["paper", "objects", "defects"])
def test_what_is_not_valid_has_no_effect_and_no_score(name):
    y, x = torch.meshgrid(torch.arange(120.0), torch.arange(160.0), indexing="ij")
    valid = (torch.hypot(y - 60, x - 80) < 80) & (torch.hypot(y - 80, x - 40) > 12)
    model, images = Saliency.from_preset(name), SCENE.expand(2, -1, -1, -1)
    maps = model(images.where(valid, torch.tensor([0, torch.inf])[:, None, None, None]), valid)[
        :, 0
    ]
    assert torch.equal(maps[0], maps[1])
    assert not maps[0][~valid].any()
    assert maps[0][DISC].mean() > 1.5 * maps[0][valid & ~DISC].mean()
    with pytest.raises(ValueError, match="no valid pixel"):
        model(images, valid & False)


def test_a_crack_is_drawn_at_its_width_whatever_the_sensors_range():
    image, crack = surface(200, 300), torch.zeros(200, 300, dtype=torch.bool)
    for step in range(3):
        crack[torch.arange(30, 170), 100 + step + (20 * (torch.arange(140) / 25).sin()).long()] = (
            True
        )
    model = Saliency.from_preset("defects")
    mask = (saliency := model(image - 0.15 * crack))[0, 0] >= 0.5
    assert (mask & crack).sum() / (mask | crack).sum() > 0.5
    torch.testing.assert_close(model(293 + 4 * (image - 0.15 * crack)), saliency, atol=0.02, rtol=0)


@pytest.mark.parametrize("size", [(100, 3000), (900, 1000)])
def test_small_defects_survive_in_large_images_up_to_the_edge(size):
    image, model = surface(*size), Saliency.from_preset("defects")
    seam = _tiles.tile_spans(size[1], model.tile)[1].start + 40
    places = [(0, 300), (50, seam), (size[0] - 9, size[1] - 12)]
    for top, left in places:
        image[..., top : top + 8, left : left + 8] = 0.2
    found = model.analyse(image)
    assert all(found.maps[..., top : top + 8, left : left + 8].max() > 0.5 for top, left in places)
    assert (found.maps > 0.5).sum() < 600
    assert found.image_scores > model.midpoint


def test_tiles_join_without_a_seam():
    def echo(regions):
        flags = torch.ones(len(regions[0].images), dtype=torch.bool)
        return [
            _results.SaliencyResult(images, images, images.amax((1, 2, 3)), flags, ~flags)
            for images, _ in regions
        ]

    image = torch.rand(1, 1, 99, 1001)
    (found,) = _regions.in_regions(echo, [_results.Region(image)], _tiles.Tiling(100, 0, False))
    torch.testing.assert_close((found.maps, found.scores), (image, image[..., ::2, ::2]))
