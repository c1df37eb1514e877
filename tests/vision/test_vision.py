"""Patches, presets, refinement, metrics and the attention layer."""

import copy
import dataclasses
import math
import sys

import numpy as np
import py_sod_metrics
import pytest
import torch
from scipy.stats import mannwhitneyu
from torch import nn
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

from torchacos import ACOS, SACOS
from torchacos.vision import (
    EdgeAware,
    GreyPatches,
    OutlierAttention,
    Saliency,
    ToPatchMatrix,
    border_columns,
    tile_groups,
)
from torchacos.vision._metrics import Quality

from ..scenes import woven_scene

every_preset = pytest.mark.parametrize("name", ["paper", "paper-acos", "objects", "defects"])
SCENE, DISC = woven_scene(120, 160)


def auc(saliency, mask):
    values = saliency.detach().cpu().reshape(mask.shape)
    return mannwhitneyu(values[mask], values[~mask]).statistic / (mask.sum() * (~mask).sum()).item()


def test_patches_are_those_of_unfold_and_keep_the_edges():
    images = torch.rand(2, 3, 20, 30)
    unfolded = nn.functional.unfold(images, 10, stride=10)
    assert torch.equal(ToPatchMatrix(10, grey=False)(images), unfolded)
    corner = torch.zeros(1, 21, 31)
    corner[0, -1, -1] = 1
    assert ToPatchMatrix(10)(corner).sum(0).tolist() == [0] * 11 + [100]


def test_the_transform_works_in_a_torchvision_dataset_with_workers(mask_folder):
    dataset = ImageFolder(mask_folder, transform=ToPatchMatrix(10))
    matrices, _ = next(iter(DataLoader(dataset, batch_size=4, num_workers=1)))
    assert matrices.shape == (4, 100, 48)
    grey = np.array(dataset.loader(dataset.samples[0][0]).convert("F")) / 255
    np.testing.assert_allclose(matrices[0, :, 1], grey[:10, 10:20].ravel(), atol=1e-6)


def test_grid_helpers():
    assert len(border_columns(10, 20, 2)) == 200 - 6 * 16
    assert border_columns(1, 3).tolist() == [0, 1, 2]
    assert tile_groups(3, 3, 2).tolist() == [0, 0, 1, 0, 0, 1, 2, 2, 3]


def test_the_convolution_gives_the_scores_of_the_patch_matrix():
    images = SCENE[None, :, :115, :151]
    model = Saliency.from_preset("paper")
    expected = model.detector(ToPatchMatrix(10)(images)).scores
    torch.testing.assert_close(model.scores(images).flatten(1), expected, atol=1e-4, rtol=1e-3)


@every_preset
def test_presets_find_a_planted_disc(name, device):
    saliency = Saliency.from_preset(name).to(device)(SCENE[None].to(device))
    assert saliency.device.type == device.type
    assert 0 <= saliency.min() < saliency.max() <= 1
    assert auc(saliency, DISC) > (0.8 if name == "paper-acos" else 0.95)


def test_an_outlier_in_the_last_partial_patch_is_found_in_its_place():
    image = SCENE[None, :, :103, :74].clone()
    image[..., 100:, 70:] = torch.rand(3, 4)
    saliency = Saliency.from_preset("paper")(image)[0, 0]
    assert saliency[100:, 70:].max() == saliency.max()


@every_preset
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning")
@pytest.mark.parametrize(
    "shape", [(1, 3, 1, 1), (2, 1, 7, 3), (1, 3, 1, 900), (1, 3, 333, 2), (0, 3, 40, 40)]
)
def test_any_size_works(name, shape):
    saliency = Saliency.from_preset(name)(torch.randint(256, shape, dtype=torch.uint8))
    assert saliency.shape == (shape[0], 1, *shape[2:])
    assert saliency.isfinite().all()


@every_preset
@pytest.mark.parametrize("level", [0, 0.3, 1])
def test_a_flat_image_has_a_dark_map_and_finite_gradients(name, level):
    image = torch.full((1, 3, 95, 130), float(level), requires_grad=True)
    saliency = Saliency.from_preset(name)(image)
    assert saliency.max() < 1 / 255
    saliency.sum().backward()
    assert image.grad.isfinite().all()


@every_preset
def test_dtype_scale_layout_and_batch_mates_do_not_matter(name):
    model, pixels = Saliency.from_preset(name), (255 * SCENE[None]).to(torch.uint8)
    expected = model(pixels)
    others = [
        pixels.numpy(),
        pixels / 255,
        pixels.double(),
        pixels.half(),
        pixels * 1e-25,
        pixels * 1e18,
        pixels.contiguous(memory_format=torch.channels_last),
        torch.cat([pixels, torch.randint_like(pixels, 256)]),
    ]
    for images in others:
        assert (model(images)[:1] - expected).abs().max() < 0.03


@every_preset
def test_grey_is_the_same_in_one_channel_or_three(name):
    model, grey = Saliency.from_preset(name), SCENE[None, :1]
    assert (model(grey) - model(grey.expand(-1, 3, -1, -1))).abs().mean() < 0.005


@every_preset
def test_a_bad_sample_is_named(name):
    images = SCENE.repeat(3, 1, 1, 1)
    images[2, 0, 5, 5] = torch.nan
    with pytest.raises(ValueError, match="sample 2"):
        Saliency.from_preset(name)(images)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model(torch.rand(2, 40, 50, 3)), "channels-last"),
        (lambda model: model(torch.rand(5, 40, 50)), r"images\[:, None\]"),
        (lambda model: model(torch.rand(1, 4, 40, 50)), "alpha"),
        (lambda model: model(torch.ones(1, 3, 40, 50, dtype=torch.int64)), "uint8"),
        (lambda model: model.from_preset("object"), "'objects'"),
        (lambda model: model.from_preset("paper", backbone="x"), "objects-deep"),
        (lambda model: Saliency(GreyPatches(5), model.detector)(SCENE[None]), "in_features"),
        (lambda _: ToPatchMatrix()(torch.rand(40, 50, 3)), "channels-last"),
        (lambda _: OutlierAttention(8)(torch.rand(1, 5, 5, 8)), "channels-last"),
    ],
)
def test_bad_images_name_the_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call(Saliency.from_preset("paper"))


def test_defect_scores_compare_across_images():
    clean = 0.5 + 0.04 * torch.randn(1, 3, 200, 300)
    cracked, stained, brighter = clean.clone(), clean.clone(), clean.clone()
    cracked[..., torch.arange(50, 150), torch.arange(100, 200)] = 0.05
    cracked[..., torch.arange(50, 150), torch.arange(101, 201)] = 0.05
    stained[..., 90:110, 140:160] *= torch.tensor([1.4, 0.8, 1.0])[:, None, None]  # the same grey
    brighter[..., 95:105, 145:155] = 1
    found = Saliency.from_preset("defects").analyse(torch.cat([clean, cracked, stained, brighter]))
    assert found.maps[0].max() < 0.2
    assert (found.maps[1:, 0, 90:110, 140:160].amax((1, 2)) > 0.3).all()
    assert (found.image_scores[1:] > 1.5 * found.image_scores[0]).all()


@pytest.mark.parametrize("detector", [SACOS(3, 3, ridge=1e-3), ACOS(3, 3, 0.5, ridge=1e-3)])
def test_each_part_is_replaceable(detector):
    class Nearest(nn.Module):
        def forward(self, scores, images, features):
            assert features.shape[2:] == scores.shape[2:]
            return nn.functional.interpolate(scores, images.shape[2:])

    assert auc(Saliency(nn.AvgPool2d(4), detector, Nearest(), border=2)(SCENE[None]), DISC) > 0.95


def test_refinement_moves_edges_onto_the_images():
    image = torch.where(DISC, 0.8, 0.2).expand(1, 3, -1, -1)
    coarse = nn.functional.avg_pool2d(DISC[None, None].float(), 10)
    plain = nn.functional.interpolate(coarse, DISC.shape, mode="bilinear")
    errors = [(each - DISC.float()).abs().mean() for each in (EdgeAware()(coarse, image), plain)]
    assert errors[0] < errors[1] / 3


def test_the_deep_preset_loads_a_folder(tmp_path):
    from transformers import Dinov2Config, Dinov2Model

    config = Dinov2Config(hidden_size=32, num_hidden_layers=2, num_attention_heads=2, patch_size=14)
    Dinov2Model(config).save_pretrained(tmp_path)
    model = Saliency.from_preset("objects-deep", backbone=tmp_path)
    assert not any(weights.requires_grad for weights in model.parameters())
    assert auc(model(SCENE[None]), DISC) > 0.9  # even untrained features tell colours apart
    assert model(torch.rand(1, 1, 3, 500)).shape == (1, 1, 3, 500)
    assert model(torch.ones(1, 3, 50, 50)).max() < 1 / 255
    other = Saliency.from_preset("objects-deep", backbone=tmp_path, seed=1)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(SCENE[None]), model(SCENE[None]))
    assert not [name for name in model.state_dict() if "network" in name]


def test_the_deep_preset_keeps_a_backbones_registers(tmp_path):
    from transformers import Dinov2WithRegistersConfig, Dinov2WithRegistersModel

    network = Dinov2WithRegistersModel(
        Dinov2WithRegistersConfig(hidden_size=32, num_hidden_layers=2, num_attention_heads=2)
    )
    maps = []
    for size in (0.0, 3.0):
        nn.init.normal_(network.embeddings.register_tokens, std=size)
        network.save_pretrained(tmp_path / str(size))
        model = Saliency.from_preset("objects-deep", backbone=tmp_path / str(size))
        assert torch.equal(
            model.features.network.embeddings.register_tokens, network.embeddings.register_tokens
        )
        maps.append(model(SCENE[None]))
    assert auc(maps[0], DISC) > 0.9
    assert not torch.equal(*maps)


def test_the_deep_preset_says_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(OSError, match=r"offline.*--backbone"):
        Saliency.from_preset("objects-deep", backbone=tmp_path)
    monkeypatch.setitem(sys.modules, "safetensors", None)
    with pytest.raises(ImportError, match=r"\[deep\]"):
        Saliency.from_preset("objects-deep")


def test_metrics_agree_with_pysodmetrics_and_a_rank_test():
    quality, error = Quality(), py_sod_metrics.MAE()
    handler = py_sod_metrics.FmeasureHandler(with_dynamic=True, with_adaptive=False, beta=0.3)
    f_measure, aucs = py_sod_metrics.FmeasureV2({"f": handler}), []
    for noise in (0.3, 0.6, 1.0):
        levels = (80 + 90 * (DISC + noise * torch.randn(DISC.shape))).clamp(0, 255).to(torch.uint8)
        quality.add(levels, DISC)
        aucs.append(auc(levels, DISC))
        for metric in (f_measure, error):
            metric.step(levels.numpy(), 255 * DISC.numpy().astype(np.uint8))
    expected = {
        "auc": np.mean(aucs),
        "max_f": f_measure.get_results()["f"]["dynamic"].max(),
        "mae": error.get_results()["mae"],
    }
    assert quality.summary() == pytest.approx(expected, abs=1e-4)


def test_an_empty_mask_counts_in_mae_alone():
    quality = Quality()
    quality.add(DISC.float(), torch.zeros_like(DISC))
    assert math.isnan(quality.summary()["auc"])
    quality.add(DISC.float(), DISC)
    expected = {"auc": 1, "max_f": 1, "mae": DISC.float().mean().item() / 2}
    assert quality.summary() == pytest.approx(expected)


def trained_attention(channels=8, **options):
    layer = OutlierAttention(channels, **options)
    nn.init.constant_(layer.gain, 0.5)
    return layer


@pytest.mark.parametrize("shape", [(2, 8, 1, 1), (1, 1, 3, 2), (2, 40, 9, 31), (0, 8, 4, 4)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_new_attention_is_the_identity_and_can_learn(shape, dtype, device):
    features = torch.randn(shape).relu().to(device, dtype).requires_grad_()
    layer = OutlierAttention(shape[1]).to(device)
    result = layer(features)
    assert torch.equal(result, features)
    result.sum().backward()
    assert torch.equal(features.grad, torch.ones_like(features))
    assert all(weights.grad.isfinite().all() for weights in layer.parameters())
    assert bool(layer.gain.grad.any()) == (shape[0] > 0 and shape[2] > 1)


def test_attention_emphasises_the_odd_position():
    features = torch.rand(1, 8, 1, 1) * (1 + torch.rand(1, 1, 12, 12))
    features[0, :, 3, 4] = torch.randn(8)
    factors = (trained_attention()(features) / features)[0, 0]
    assert factors[3, 4] > 1.4
    assert factors.median() < 1


def test_attention_under_channels_last_autocast_deepcopy_and_state_dict():
    layer, features = trained_attention(), torch.randn(2, 8, 20, 20)
    expected = layer(features)
    last = layer(features.contiguous(memory_format=torch.channels_last))
    assert last.is_contiguous(memory_format=torch.channels_last)
    other = OutlierAttention(8, seed=5)
    other.load_state_dict(layer.state_dict())
    with torch.autocast("cpu", torch.bfloat16):
        cast = layer(features)
    for result in (last, cast, other(features), copy.deepcopy(layer)(features)):
        torch.testing.assert_close(result, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("prefix", [0, 1, 5])
@pytest.mark.parametrize("residual", [False, True])
def test_tokens_are_treated_as_the_map_that_they_came_from(prefix, residual):
    layer = trained_attention(prefix_tokens=prefix, residual=residual)
    features, leading = torch.randn(2, 8, 6, 7), 100 * torch.randn(2, prefix, 8)
    if residual:
        assert torch.equal(layer(features), trained_attention()(features))
        nn.init.normal_(layer.mix)
        assert not torch.allclose(layer(features), trained_attention()(features))
    result = layer(torch.cat([leading, features.flatten(2).mT], 1))
    assert torch.equal(result[:, :prefix], leading)
    torch.testing.assert_close(
        result[:, prefix:], layer(features).flatten(2).mT, atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("name", ["paper", "objects", "defects"])
def test_a_preset_of_fixed_depth_compiles_as_one_graph(name):
    torch.compiler.reset()
    model, images = (
        Saliency.from_preset(name, iterations=1),
        SCENE[None] + 0.05 * torch.rand(1, 3, 120, 160),
    )
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(images), model(images), atol=2e-3, rtol=0)


def test_any_features_can_offer_their_sketch():
    class Pooled(nn.AvgPool2d):
        def sketched(self, images, phi):
            return [torch.einsum("mc,bchw->bmhw", phi, nn.functional.avg_pool2d(images, 4))]

    quick, plain = (
        Saliency(features, SACOS(3, 3, ridge=1e-3)) for features in (Pooled(99), nn.AvgPool2d(4))
    )
    torch.testing.assert_close(quick(SCENE[None]), plain(SCENE[None]), atol=1e-3, rtol=0)


def test_a_detector_of_ones_own_is_called():
    class Doubled(SACOS):
        def forward(self, matrix):
            found = super().forward(matrix)
            return dataclasses.replace(found, scores=2 * found.scores)

    images = torch.rand(1, 1, 100, 100)
    own, plain = (
        Saliency(GreyPatches(), kind(100, 20, energy=0.9)).scores(images)
        for kind in (Doubled, SACOS)
    )
    torch.testing.assert_close(own, 2 * plain, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("turned", [False, True])
def test_defects_marks_a_band_that_kept_its_tool_marks(turned):
    grain = torch.randn(1, 1, 240, 300)
    marks, rows = torch.randn(300), slice(90, 150)
    # The band has the brightness and the contrast of the rest: only its grain is more orderly.
    order = torch.full((240, 1), 0.4)
    order[rows] = 0.9
    image = 0.5 + 0.03 * ((1 - order**2).sqrt() * grain + order * marks)
    model = Saliency.from_preset("defects")
    found = (model(image.mT).mT if turned else model(image))[0, 0]
    assert found[rows].median() > 5 * found[:60].median()


@pytest.mark.parametrize(
    "options", [{}, {"use_swiglu_ffn": True}, {"num_register_tokens": 2}], ids=str
)
def test_our_dinov2_gives_the_tokens_of_transformers(options, tmp_path):
    import transformers

    name = "Dinov2WithRegisters" if "num_register_tokens" in options else "Dinov2"
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    config = getattr(transformers, f"{name}Config")(**sizes, **options, initializer_range=0.3)
    reference = getattr(transformers, f"{name}Model")(config).eval()
    reference.save_pretrained(tmp_path, max_shard_size="50KB")
    network = Saliency.from_preset("objects-deep", backbone=tmp_path).features.network
    pixels = torch.randn(2, 3, 70, 98)
    tokens = network.layernorm(nn.Sequential(*network.encoder.layer)(network.embeddings(pixels)))
    torch.testing.assert_close(tokens, reference(pixels).last_hidden_state, atol=1e-3, rtol=0)

    damaged = next(tmp_path.glob("*.safetensors"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    with pytest.raises(OSError, match="is damaged"):
        Saliency.from_preset("objects-deep", backbone=tmp_path)
