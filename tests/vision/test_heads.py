"""The heads of ``objects-hq``, and their tiles."""

import pytest
import torch

from torchacos import SACOS
from torchacos.training import SaliencyTask
from torchacos.vision import Saliency
from torchacos.vision.features import ConvolutionalHead, LearnedEnlargement, StackedFeatures

from ..cli.test_inspect import backbone


def enlarged(peak, least_peak):
    """The map of a subject whose top has this logit, and whose body has one of 2 less."""
    logits = torch.full((1, 1, 12, 12), -8.0)
    logits[..., 3:9, 3:9] = peak - 2
    logits[..., 3:6, 3:9] = peak
    torch.manual_seed(0)
    images, features = torch.rand(1, 3, 168, 168), torch.rand(1, 4, 12, 12)
    return LearnedEnlargement(4, least_peak).eval()(logits.sigmoid(), images, features)[0, 0]


def test_a_faint_subject_shows_whole_and_an_empty_image_stays_dark():
    body = slice(100, 112), slice(60, 108)
    assert enlarged(1.0, -20.0)[body].max() < 0.5 < enlarged(1.0, 5.0)[body].min()
    assert enlarged(1.0, 5.0)[:20].max() < 0.01 and enlarged(-3.0, 5.0).max() < 0.01
    torch.testing.assert_close(enlarged(7.0, 5.0), enlarged(7.0, -20.0))


def test_the_convolutional_head_ignores_gain_and_batch_mates(tmp_path):
    options = {"backbone": backbone(tmp_path), "cell": 10, "head": "convolution"}
    with pytest.raises(ValueError, match="pretrained=False"):
        SaliencyTask("objects-hq", **options)
    model = SaliencyTask("objects-hq", pretrained=False, **options).model.eval()
    model.refinement.detail.weight.data.normal_()
    images = torch.rand(3, 3, 60, 90)
    maps = model(images)
    assert maps.std() > 0.01 and not model(0 * images).any()
    torch.testing.assert_close(model(0.1 * images[1:2]), maps[1:2], atol=1e-3, rtol=0)
    assert all(each.is_floating_point() for each in model.state_dict().values())


def test_tiles_in_batches_give_the_maps_of_tiles_one_by_one(monkeypatch):
    features, sizes = torch.nn.Conv2d(3, 8, 4, 4), []
    features.register_forward_hook(lambda _, inputs, __: sizes.append(inputs[0].shape))
    parts = {"weighting": ConvolutionalHead(8), "tile": 80, "quick_tile": 64}
    with pytest.raises(ValueError, match="set tile too"):
        Saliency(features, SACOS(8, 4), **parts | {"tile": None})
    model = Saliency(features, SACOS(8, 4), **parts).eval()
    model(torch.rand(1, 3, 100, 150))
    assert max(size[3] for size in sizes) <= 80 and len(sizes) <= 4
    sizes.clear()
    images = torch.rand(2, 3, 301, 403)
    together = model(images)
    assert max(max(size[2:]) for size in sizes) <= 64 and len(sizes) <= 4
    monkeypatch.setattr("torchacos.vision.saliency._tiles._PIXELS_AT_ONCE", 1)
    torch.testing.assert_close(together, torch.cat([model(each[None]) for each in images]))


def for_defects():
    enlargement = LearnedEnlargement(8, 8.0, for_defects=True).eval()
    enlargement.detail.weight.data.normal_()
    return enlargement


def test_a_map_of_defects_leans_to_no_side():
    enlargement = for_defects()
    inputs = torch.rand(2, 1, 4, 5), torch.rand(2, 3, 56, 70), torch.rand(2, 8, 4, 5)
    turned = enlargement(*(each.flip(2, 3) for each in inputs)).flip(2, 3)
    torch.testing.assert_close(turned, enlargement(*inputs), atol=1e-4, rtol=0)


def test_faint_defects_are_brought_out_by_picture_and_not_by_tile():
    parts = torch.nn.Conv2d(3, 8, 14, 14), SACOS(8, 4), for_defects()
    model = Saliency(*parts, weighting=ConvolutionalHead(8), tile=70).eval()
    model.refinement.detail.weight.data *= 0.1
    images, valid = torch.rand(2, 3, 100, 150), torch.arange(150).expand(100, -1) != 75
    stretched = model(images, valid)
    model.refinement.least_peak.fill_(-20)
    plain = model(images, valid)
    assert not stretched[..., 75].any() and (stretched - plain).abs().max() > 0.01
    for before, after in zip(plain.flatten(1), stretched.flatten(1), strict=True):
        assert after[before.argsort()].diff().min() > -1e-5  # one rising curve for all its tiles


def test_shallow_features_are_the_first_of_the_stacked_ones(tmp_path):
    folder, images = backbone(tmp_path), torch.rand(2, 3, 40, 60)
    shallow = StackedFeatures(folder, 10, shallow=True)
    whole = StackedFeatures(folder, 10)(images)
    torch.testing.assert_close(shallow(images), whole[:, : shallow.channels])
