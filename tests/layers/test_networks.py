"""``attach`` in real architectures of torchvision, timm and transformers."""

import copy
import pickle

import pytest
import timm
import torch
import transformers
from torch import nn
from torchvision import models
from torchvision.models.feature_extraction import create_feature_extractor

from torchacos import DataWarning
from torchacos.vision import (
    LowRankFilter,
    OutlierAttention,
    attach,
    detach,
    load_attached,
    valid_places,
)

IMAGES = torch.rand(2, 3, 56, 56, generator=torch.Generator().manual_seed(0))
SMALL = {"hidden_size": 24, "num_hidden_layers": 2, "num_attention_heads": 2, "image_size": 56}
TOKENS, LAST = {"prefix_tokens": 1}, {"channels_last": True}


def from_timm(name, **options):
    return lambda: timm.create_model(name, num_classes=3, **options)


def from_transformers(name, **sizes):
    config = getattr(transformers, f"{name}Config")
    return lambda: getattr(transformers, f"{name}Model")(config(**sizes))


def blocks_of(network, index):
    """Releases of transformers differ in where they keep them."""
    lists = (name for name, each in network.named_modules() if isinstance(each, nn.ModuleList))
    return f"{next(lists)}.{index}"


def detr():
    backbone = transformers.ResNetConfig(
        embedding_size=8, hidden_sizes=[8, 12], depths=[1, 1], out_features=["stage2"]
    )
    sizes = {"d_model": 16, "encoder_layers": 1, "decoder_layers": 1, "num_queries": 3}
    sizes |= {"encoder_ffn_dim": 16, "decoder_ffn_dim": 16}
    if transformers.__version__.startswith("4."):
        sizes |= {"backbone": None, "use_timm_backbone": False, "use_pretrained_backbone": False}
    return transformers.DetrModel(transformers.DetrConfig(backbone_config=backbone, **sizes))


def retinanet():
    backbone = nn.Sequential(nn.Conv2d(3, 16, 8, 8), nn.ReLU())
    backbone.out_channels = 16
    anchors = models.detection.anchor_utils.AnchorGenerator(((16,),), ((1.0,),))
    options = {"min_size": 56, "max_size": 80, "score_thresh": 0, "anchor_generator": anchors}
    return models.detection.RetinaNet(backbone, 2, **options)


SWIN = {"embed_dim": 12, "depths": [1, 1], "num_heads": [1, 1]}
# A builder, the submodule, its channels, and the layer's options.
NETWORKS = {
    "resnet": (lambda: models.ResNet(models.resnet.BasicBlock, [1] * 4, 3), "layer1", 64, {}),
    "densenet": (lambda: models.DenseNet(4, (2, 2), 8), "features.denseblock1", 16, {}),
    "torchvision's swin": (
        lambda: models.SwinTransformer([4, 4], **SWIN, window_size=[7, 7]),
        "features.1",
        12,
        LAST,
    ),
    "torchvision's vit": (
        lambda: models.VisionTransformer(56, 8, 2, 2, 24, 24),
        "encoder.layers.encoder_layer_0.self_attention",
        24,
        TOKENS,
    ),
    "segmenter": (
        lambda: models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None),
        "backbone",
        40,
        {},
    ),
    "detector": (retinanet, "backbone", 16, {}),
    "timm's vit": (
        from_timm("vit_tiny_patch16_224", global_pool="avg", img_size=56, depth=2),
        "blocks",
        192,
        TOKENS,
    ),
    "eva-02": (from_timm("eva02_tiny_patch14_224", img_size=56, depth=2), "blocks.0", 192, TOKENS),
    "beit": (
        from_timm("beit_base_patch16_224", img_size=56, depth=2, embed_dim=24),
        "blocks.0",
        24,
        TOKENS,
    ),
    "convnext": (from_timm("convnext_atto", depths=(1, 1, 1, 1)), "stages.0", 40, {}),
    "transformers' vit": (
        from_transformers("ViT", **SMALL, intermediate_size=24, patch_size=8),
        0,
        24,
        TOKENS,
    ),
    "dinov2": (from_transformers("Dinov2", **SMALL), 0, 24, TOKENS),
    "transformers' swin": (from_transformers("Swin", **SWIN, image_size=56), "encoder", 24, {}),
    "detr": (detr, "encoder.layers.0", 16, {}),
}


def built(name, kind=OutlierAttention):
    build, place, channels, options = NETWORKS[name]
    network = build().eval()
    if name == "torchvision's vit":
        nn.init.normal_(network.heads.head.weight)
    place = blocks_of(network, place) if isinstance(place, int) else place
    return network, place, kind(channels, iterations=1, **options)


def answer(network, images=IMAGES):
    if isinstance(network, models.detection.RetinaNet):  # which pads images of two sizes
        return network([images[0], images[1, :, :40]])[1]["scores"].sort().values[-5:]
    result = network(images)
    return result if isinstance(result, torch.Tensor) else next(iter(result.values()))


def trained(layer):
    for weights in layer.parameters():
        weights.data += 0.3 * torch.randn_like(weights)
    return layer


@pytest.mark.parametrize("name", NETWORKS)
def test_a_layer_goes_in_learns_copies_and_comes_out(name):
    network, place, layer = built(name)
    before, checkpoint = answer(network), copy.deepcopy(network.state_dict())
    assert attach(network, place, layer) is layer
    torch.testing.assert_close(answer(network), before)
    missing, unexpected = network.load_state_dict(checkpoint, strict=False)
    assert len(missing) == len(layer.state_dict()) and not unexpected

    trained(layer)
    (changed := answer(network)).flatten()[0].backward()
    assert not torch.equal(changed, before)
    assert layer.gain.grad.any() and all(each.grad.isfinite().all() for each in layer.parameters())

    copies = copy.deepcopy(network), pickle.loads(pickle.dumps(network))
    assert detach(network, layer) is layer
    assert network.state_dict().keys() == checkpoint.keys()
    torch.testing.assert_close(answer(network), before)
    for each in copies:
        torch.testing.assert_close(answer(each), changed)
        detach(each, place)
        torch.testing.assert_close(answer(each), before)


def calls_of(network):
    """The input, the mask and the output of each later run of the network's layer."""
    calls = []
    layer = next(each for each in network.modules() if isinstance(each, OutlierAttention))
    layer.register_forward_hook(
        lambda _, args, options, output: calls.append((args[0], options["valid"], output)),
        with_kwargs=True,
    )
    return calls


CONVERSIONS = (
    nn.SyncBatchNorm.convert_sync_batchnorm,
    timm.layers.convert_sync_batchnorm,
    lambda network: network.to(memory_format=torch.channels_last),
    nn.Module.double,
)


@pytest.mark.parametrize("name", NETWORKS)
@torch.no_grad()
def test_in_each_network_the_layer_runs_once_on_each_sample_and_survives_conversions(name):
    network, place, layer = built(name)
    attach(network, place, trained(layer))
    calls = calls_of(network)
    before = answer(network)
    answer(network, torch.stack([1 - IMAGES[0], IMAGES[1]]))
    (features, _, first), (_, _, second) = calls
    assert len(features) == len(IMAGES) and not torch.equal(first[0], second[0])
    torch.testing.assert_close(first[1], second[1], atol=1e-3 * first.std(), rtol=0)
    for convert in CONVERSIONS:
        calls.clear()
        network = convert(network).eval()
        after = answer(network, IMAGES.to(layer.gain.dtype))
        assert len(calls) == 1
        torch.testing.assert_close(after.float(), before, atol=1e-2, rtol=1e-2)


@pytest.mark.parametrize("name", sorted(NETWORKS.keys() - {"detr"}))  # which has its own mask
@torch.no_grad()
def test_in_each_network_padding_is_unseen(name):
    network, place, layer = built(name)
    attach(network, place, trained(layer))
    calls = calls_of(network)
    answer(network)
    count = calls.pop()[0].shape[1]
    pixels, tokens = torch.arange(56).expand(2, 56, 56) < 36, torch.arange(count) < 0.7 * count
    with valid_places(network, pixels, tokens.expand(2, -1)):
        answer(network)
    ((features, valid, output),) = calls
    is_last = features.ndim == 3 or layer.channels_last
    kept = (valid[..., None] if is_last else valid[:, None]).expand_as(features)
    assert 0.4 < kept.float().mean() < 0.9 and torch.equal(output[~kept], features[~kept])
    assert not torch.equal(output[kept], features[kept])
    with_other_padding = layer(features.where(kept, 100), valid=valid)
    torch.testing.assert_close(with_other_padding[kept], output[kept])


@pytest.mark.parametrize("name", ["resnet", "dinov2"])
def test_a_network_with_a_layer_compiles_and_exports(name):
    network, place, layer = built(name)
    attach(network, place, trained(layer))
    torch.compiler.reset()
    compiled = torch.compile(network, fullgraph=True, backend="eager")
    exported = torch.export.export(network, (IMAGES,)).module()
    for each in (compiled, exported):
        torch.testing.assert_close(answer(each), answer(network), atol=1e-3, rtol=0)


def test_feature_extraction_keeps_an_attached_layer():
    network, place, layer = built("resnet", LowRankFilter)
    attach(network, place, layer)
    extractor = create_feature_extractor(network, ["fc"])
    torch.testing.assert_close(extractor(IMAGES)["fc"], network(IMAGES))


def test_layers_run_in_order_and_a_wrong_name_gets_the_nearest():
    network = nn.Sequential(nn.Identity())
    first, second = trained(OutlierAttention(3)), LowRankFilter(3, rank=1)
    attach(network, "0", first), attach(network, "0", second)
    torch.testing.assert_close(network(IMAGES), second(first(IMAGES)))
    with pytest.raises(ValueError, match="nearest names are layer1"):
        attach(built("resnet")[0], "layer_1", OutlierAttention(3))


def test_a_detectors_own_padding_mask_reaches_the_layer():
    network, place, layer = built("detr")
    seen = []
    attach(network, place, layer).register_forward_pre_hook(
        lambda _, args, kwargs: seen.append(kwargs["valid"]), with_kwargs=True
    )
    pixel_mask = torch.arange(56)[:, None].expand(2, 56, 56) < torch.tensor([56, 32])[:, None, None]
    network(IMAGES, pixel_mask=pixel_mask.long())
    assert seen[0].sum(1).tolist() == [7 * 7, 4 * 7]


def test_a_segmenters_padding_has_no_say_in_the_rest():
    network = nn.Sequential(nn.Conv2d(3, 16, 4, 4), nn.ReLU(), nn.Conv2d(16, 2, 1))
    attach(network, "1", trained(OutlierAttention(16, columns=50)))
    with valid_places(network, torch.arange(56).expand(2, 56, 56) < 40):
        padded = network(IMAGES)
    torch.testing.assert_close(padded[..., :10], network(IMAGES[..., :40]), atol=1e-4, rtol=0)


@pytest.mark.parametrize("by_index", [False, True])
def test_tokens_that_an_attention_mask_hides_have_no_say(by_index):
    network, _, layer = built("timm's vit")
    network.blocks.insert(1, trained(layer)) if by_index else attach(
        network, "blocks.0", trained(layer)
    )
    images = IMAGES[:1].repeat(2, 1, 1, 1)
    images[1, :, 32:] = 0
    tokens = network.forward_features(images, attn_mask=(torch.arange(10) < 7).expand(2, 1, 10, 10))
    torch.testing.assert_close(tokens[0, :7], tokens[1, :7], atol=1e-4, rtol=0)


class WithLayer(transformers.Dinov2Model):
    def __init__(self, config):
        super().__init__(config)
        attach(self, blocks_of(self, 0), OutlierAttention(24, **TOKENS, residual=True, seed=5))
        self.post_init()


def test_from_pretrained_gives_a_new_layer_or_the_saved_one(tmp_path):
    def layer_of(network):
        return next(each for each in network.modules() if isinstance(each, OutlierAttention))

    built("dinov2")[0].save_pretrained(tmp_path / "plain")
    network = WithLayer.from_pretrained(tmp_path / "plain")
    new = OutlierAttention(24, **TOKENS, residual=True, seed=5)
    torch.testing.assert_close(layer_of(network).state_dict(), new.state_dict())
    trained(layer_of(network)).detector.seed = 6
    network.save_pretrained(tmp_path / "tuned")
    again = WithLayer.from_pretrained(tmp_path / "tuned")
    torch.testing.assert_close(layer_of(again).state_dict(), layer_of(network).state_dict())
    torch.testing.assert_close(answer(again), answer(network))


@pytest.mark.parametrize("name", ["transformers' vit", "dinov2", "transformers' swin", "detr"])
def test_attachments_are_saved_and_loaded_with_no_subclass(name, tmp_path):
    network, place, layer = built(name)
    attach(network, place, trained(layer))
    attach(network, place, LowRankFilter(layer.channels, rank=3, iterations=1))
    network.save_pretrained(tmp_path / "first")
    loaded = load_attached(transformers.AutoModel, tmp_path / "first")
    assert type(loaded) is type(network)
    torch.testing.assert_close(answer(loaded), answer(network))

    detach(loaded, place), detach(network, place)
    loaded.save_pretrained(tmp_path / "second")
    again = load_attached(type(network), tmp_path / "second")
    torch.testing.assert_close(answer(again), answer(network))


def test_a_layer_on_a_base_model_loads_under_a_head_or_says_why_not(tmp_path):
    network, place, layer = built("dinov2")
    network.save_pretrained(tmp_path / "plain")
    with pytest.raises(ValueError, match="names no attached layer"):
        load_attached(transformers.AutoModel, tmp_path / "plain")
    attach(network, place, trained(layer))
    network.save_pretrained(tmp_path / "ours")
    with_head = load_attached(transformers.AutoModelForImageClassification, tmp_path / "ours")
    torch.testing.assert_close(answer(with_head.dinov2), answer(network))
    attach(network, place, nn.Tanh())
    network.save_pretrained(tmp_path / "other")
    with pytest.raises(ValueError, match="how to build the Tanh"):
        load_attached(transformers.AutoModel, tmp_path / "other")


def test_tokens_whose_order_nothing_states_are_asked_about_once_they_look_turned():
    class SequenceFirst(nn.Module):
        def forward(self, images):
            return images.flatten(2).permute(2, 0, 1)

    images = torch.rand(2, 8, 5, 5)
    guessed, told = nn.Sequential(SequenceFirst()), nn.Sequential(SequenceFirst())
    attach(guessed, "0", acting(8))
    with pytest.raises(ValueError, match="batch_first"):
        guessed(images)
    layer = attach(told, "0", acting(8), batch_first=False)
    torch.testing.assert_close(told(images).transpose(0, 1), layer(images.flatten(2).mT))


def test_a_part_that_takes_the_batch_second_leaves_its_neighbours_in_doubt():
    def text_model(**stated):
        network = nn.Sequential(nn.Embedding(9, 8), nn.TransformerEncoderLayer(8, 2, 8))
        attach(network, "0", acting(8), **stated)
        return network

    words = torch.randint(9, (12, 3))
    with pytest.warns(DataWarning, match="batch_first"):
        text_model()(words)
    assert text_model(batch_first=False)(words).shape == (12, 3, 8)


def acting(channels):
    layer = OutlierAttention(channels)
    layer.gain.data.fill_(0.5)
    return layer


@pytest.mark.filterwarnings("ignore:.*nested.?tensor")
@pytest.mark.parametrize("batch_first", [False, True])
@pytest.mark.parametrize("place", ["layers.0", "layers.0.linear2"])
@pytest.mark.parametrize("kind", ["Encoder", "Decoder"])
def test_in_torchs_transformer_samples_do_not_mix_and_padding_is_unseen(kind, place, batch_first):
    block = getattr(nn, f"Transformer{kind}Layer")(16, 2, 32, 0.0, batch_first=batch_first)
    network = getattr(nn, f"Transformer{kind}")(block, 2).eval()
    tokens, memory = torch.randn(3, 40, 16), torch.randn(3, 5, 16)

    def run(samples, length, padding=None):
        given = [tokens[samples, :length], memory[samples]][: 1 + (kind == "Decoder")]
        name = "src_key_padding_mask" if kind == "Encoder" else "tgt_key_padding_mask"
        turned = [each if batch_first else each.transpose(0, 1) for each in given]
        output = network(*turned, **{name: padding})
        return output if batch_first else output.transpose(0, 1)

    before = run(slice(1), 40)
    attach(network, place, acting(16))
    alone = run(slice(1), 40)
    assert not alone.allclose(before, atol=1e-2)
    torch.testing.assert_close(run(slice(3), 40)[:1], alone, atol=1e-3, rtol=0)
    for with_gradients in (True, False) if place == "layers.0" else ():
        with torch.set_grad_enabled(with_gradients):
            padded = run(slice(3), 40, torch.arange(40) >= torch.tensor([[30], [40], [35]]))
        torch.testing.assert_close(padded[:1, :30], run(slice(1), 30), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("place", "channels"), [("s2", 56), ("s1.b1.conv1.bn", 24)])
def test_the_layer_runs_once_in_a_looping_stage_and_after_a_converted_norm(place, channels):
    network, calls = timm.create_model("regnety_002").eval(), []
    attach(network, place, acting(channels)).register_forward_hook(lambda *_: calls.append(1))
    images = torch.rand(1, 3, 64, 64)
    before = network(images)
    converted = timm.layers.convert_sync_batchnorm(network).eval()
    torch.testing.assert_close(converted(images), before)
    assert len(calls) == 2


def test_a_mask_that_marks_padding_is_asked_about():
    class Block(nn.Module):
        def forward(self, tokens, attention_mask):
            return tokens

    tokens, padding = torch.randn(2, 30, 8), torch.arange(30) >= torch.tensor([[30], [20]])
    guessed, told = Block(), Block()
    attach(guessed, "", acting(8))
    with pytest.raises(ValueError, match="mask_marks"):
        guessed(tokens, padding)
    layer = attach(told, "", acting(8), mask_marks="padding")
    torch.testing.assert_close(told(tokens, padding), layer(tokens, valid=~padding))
