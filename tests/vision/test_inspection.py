"""Inspection of generated parts, whose defects are known."""

import copy
import io

import pytest
import torch
from sklearn.metrics import roc_auc_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchacos import DataWarning
from torchacos.vision import GreyPatches, Inspector

from ..scenes import washers

IMAGES, MASKS = washers(30)
CRACKED = MASKS.flatten(1).any(1)


def inspector(**options):
    return Inspector(GreyPatches(6), pixels=140**2, **options)


@pytest.fixture(scope="module")
def model():
    return inspector().fit(IMAGES)


def test_cracks_are_found_and_placed_on_parts_at_any_angle(model, device):
    images, masks = washers(20, seed=1)
    found = copy.deepcopy(model).to(device).analyse(images.to(device))
    maps, cracked = found.maps.cpu(), masks.flatten(1).any(1)
    assert maps.shape == masks.shape and maps.min() >= 0 and maps.max() <= 1
    assert (found.image_scores.cpu() >= model.threshold).equal(cracked)
    assert (maps.amax((1, 2, 3)) >= 0.5).equal(cracked)
    assert maps[masks].mean() > 0.5 and maps[~masks].mean() < 0.03
    torch.testing.assert_close(model(images[9:10]), maps[9:10], atol=2e-3, rtol=0)


def test_sound_parts_are_seldom_flagged():
    sound = washers(100, seed=2)[0][torch.arange(100) % 10 != 9]
    model = inspector().fit(sound[:20])
    assert (model.analyse(sound).image_scores >= model.threshold).float().mean() <= 0.03


def test_a_texture_in_several_sizes_with_a_fifth_defective(device):
    cloths = []
    for at in range(25):
        waves = (torch.arange(150 + at) / 1.5 + at).sin() * (torch.arange(70)[:, None] / 2).sin()
        cloths.append((0.5 + 0.2 * waves + 0.02 * torch.randn(1, 1, *waves.shape)).to(device))
        if at % 5 == 0:
            cloths[-1][..., 30:42, 4 * at : 4 * at + 12] = 0.1
    model = Inspector(nn.Conv2d(3, 24, 7, stride=4), pixels=100**2, sketch_size=16)
    model.to(device).fit(iter(cloths))
    scores = torch.cat([model.analyse(each).image_scores for each in cloths]).cpu()
    assert (scores >= model.threshold.cpu()).equal(torch.arange(25) % 5 == 0)


def test_a_sound_look_in_the_wrong_place_is_a_defect():
    boards = 0.5 + 0.01 * torch.randn(21, 3, 112, 112)
    boards[:, 0, 14:42, 14:42] = boards[:, 2, 70:98, 70:98] = 0.9
    boards[20] = boards[20].flip(0)
    model = Inspector(nn.AvgPool2d(7), pixels=112**2).fit(boards[:20])
    assert (model(boards)[:, 0, 28, 28] >= 0.5).equal(torch.arange(21) == 20)


def test_a_loader_is_sampled_and_the_models_size_does_not_grow(model):
    loader = DataLoader(TensorDataset((255 * washers(90)[0]).byte(), torch.zeros(90)), 7)
    seen, sampled = [], inspector(samples=30)
    sampled.features.register_forward_hook(lambda _, given, __: seen.append(len(given[0])))
    sampled.fit(loader)
    assert sum(seen) == 30
    sizes = [sum(each.numel() for each in one.buffers()) for one in (model, sampled)]
    assert sizes[1] < 1.1 * sizes[0]
    assert roc_auc_score(CRACKED, sampled.analyse(IMAGES).image_scores) == 1


def test_a_fit_is_stored_differentiated_and_exported(model):
    torch.save(model.state_dict(), stored := io.BytesIO())
    other, images = inspector(seed=5), IMAGES[7:10].clone().requires_grad_()
    other.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    assert other(images).equal(model(images))
    model.analyse(images).image_scores.sum().backward()
    pull = images.grad[2].abs().sum(0)
    assert images.grad.isfinite().all() and pull[MASKS[9, 0]].mean() > 10 * pull.mean()
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    exported = torch.export.export(model, (IMAGES[:2],), dynamic_shapes=shapes).module()
    torch.testing.assert_close(exported(IMAGES[7:10]), model(IMAGES[7:10]), atol=0.02, rtol=0)


def test_bad_input_names_the_cause(model):
    with pytest.raises(ValueError, match="call fit"):
        inspector()(IMAGES)
    with pytest.raises(ValueError, match="too few images"):
        inspector().fit(IMAGES[:3])
    with pytest.raises(ValueError, match="NaN"):
        model(IMAGES[:1] * torch.nan)
    unrelated = torch.rand(12, 3, 8, 8).repeat(1, 1, 8, 8) + 0.02 * torch.randn(12, 3, 64, 64)
    with pytest.warns(DataWarning, match="unrelated"):
        Inspector(nn.Conv2d(3, 16, 8, stride=4), pixels=64**2).fit(unrelated)
    assert model(IMAGES[:0]).shape == (0, 1, 128, 128)
    assert inspector().fit(IMAGES[:1].expand(6, -1, -1, -1))(IMAGES[:1]).max() < 0.5
