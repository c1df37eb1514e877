"""Images of mixed sizes, single images, and torchvision's conventions."""

import warnings

import pytest
import torch
from matplotlib import cbook
from PIL import Image
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchacos import DataWarning
from torchacos._base.limits import PRESETS
from torchacos._media.reading.masks import IGNORED, to_target
from torchacos.vision import GreyPatches, Inspector, MaskFolder, Saliency, ToPatchMatrix, _mixed
from torchacos.vision._parts import padded_stack

from ..scenes import woven_scene

SIZES = (70, 90), (96, 64), (70, 90), (81, 83)


def pictures():
    images = []
    for height, width in SIZES:
        image = 0.4 + 0.1 * torch.rand(3, height, width) + 0.1 * torch.arange(width).sin()
        image[:, 25:50, 20:45] = torch.rand(3, 1, 1) * torch.rand(25, 25)
        images.append(image)
    return [images[0], (255 * images[1]).byte(), images[2], images[3][:1]]


def assert_as_alone(model, images, valid=None):
    masks = valid or [None] * len(images)
    alone = [model(image[None], mask)[0] for image, mask in zip(images, masks, strict=True)]
    torch.testing.assert_close(model(images, valid), alone, atol=5e-3, rtol=0)


def test_a_gpu_pads_as_torch_does(monkeypatch):
    parts = [torch.rand(count, 3) for count in (4, 1, 6)]
    monkeypatch.setenv("TORCHACOS_KERNELS", "triton")
    assert padded_stack(parts, 7).equal(torch.nn.utils.rnn.pad_sequence(parts, True, 7))


@pytest.mark.parametrize("preset", PRESETS)
def test_each_map_of_a_list_is_the_one_that_the_image_gets_alone(preset, device):
    model, valid = Saliency.from_preset(preset).to(device), torch.ones(SIZES[1], dtype=torch.bool)
    valid[:10], valid[70:, :20] = False, False
    images = [image.to(device) for image in pictures()]
    assert_as_alone(model, images, [None, valid, None, None])


@pytest.mark.parametrize("preset", ["objects", "objects-hq"])
def test_a_canvas_gives_the_same_maps(preset, monkeypatch):
    monkeypatch.setenv("TORCHACOS_BFLOAT16", "off")
    monkeypatch.setattr(_mixed, "is_remote", lambda _: True)
    assert _mixed.Mixed([image[None] for image in pictures()]).canvas is not None
    assert_as_alone(Saliency.from_preset(preset), pictures()[1:])


@pytest.mark.parametrize("preset", ["objects", "objects-deep", "paper"])
def test_the_network_and_the_detector_run_once(preset):
    model, calls = Saliency.from_preset(preset), []
    model.detector.pursuit.register_forward_hook(lambda *_: calls.append("solve"))
    model.features.register_forward_hook(lambda *_: calls.append("features"))
    model(pictures()[:2], [torch.arange(90).expand(70, 90) > 9, None])
    assert calls == (["solve"] if preset == "paper" else ["features", "solve"])


def test_one_image_gives_one_map_and_a_wrong_item_is_named():
    model, image = Saliency.from_preset(), pictures()[1]
    expected = model(image[None])[0]
    torch.testing.assert_close(model(image), expected)
    torch.testing.assert_close(model(v2.functional.to_pil_image(image)), expected)
    assert model.analyse(image).image_scores.shape == () and model([]) == []
    for wrong in (image.permute(1, 2, 0), torch.full((3, 9, 9), torch.nan)):
        with pytest.raises(ValueError, match=r"images\[1\]"):
            model([image, wrong])


def test_the_best_preset_finds_a_face_and_leaves_an_empty_sky_blank():
    with Image.open(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)) as portrait:
        sky = torch.linspace(0.5, 0.8, 200)[:, None] * torch.tensor([0.6, 0.8, 1])[:, None, None]
        person, nothing = Saliency.from_preset("objects-hq")(
            [portrait, sky + 0.02 * torch.rand(200, 300)]
        )
    assert person[0, 150:280, 200:320].mean() > 0.9 and person[0, :300, 400:].mean() < 0.05
    assert nothing.max() < 0.5


def test_v2_transforms_move_the_mask_with_the_image(mask_folder):
    image, mask = MaskFolder(mask_folder)[0]
    flipped = MaskFolder(mask_folder, v2.RandomHorizontalFlip(1))[0]
    assert torch.equal(flipped[0], image.flip(2)) and torch.equal(flipped[1], mask.flip(2))
    pipeline = v2.Compose([v2.Resize((40, 60)), ToPatchMatrix(10)])
    matrices, masks = next(iter(DataLoader(MaskFolder(mask_folder, pipeline), batch_size=3)))
    assert (matrices.shape, masks.shape, masks.dtype) == ((3, 100, 24), (3, 1, 40, 60), torch.bool)
    sample = pipeline({"mask": tv_tensors.Mask(mask), "image": image, "label": 3})
    assert torch.equal(sample["image"], matrices[0]) and sample["label"] == 3


def banded(background, band, subject):
    labels = torch.full((40, 50), background, dtype=torch.uint8)
    labels[8:32, 8:42], labels[12:28, 12:38] = band, subject
    return labels


@pytest.mark.parametrize("labels", [(2, 3, 1), (0, 255, 15), (0, 255, 1), (0, 128, 255)])
@pytest.mark.parametrize("form", ["grey", "palette", "float"])
def test_trimaps_and_void_labels_are_read(labels, form):
    mask = banded(*labels) / 255 if form == "float" else Image.fromarray(banded(*labels).numpy())
    mask = mask.convert("P") if form == "palette" else mask
    assert torch.equal(to_target(mask)[0], torch.tensor([0, IGNORED, 1])[banded(0, 1, 2).long()])


def test_other_labels_with_no_zero_are_doubted():
    with pytest.warns(DataWarning, match=r"\[1, 2\]"):
        to_target(banded(2, 2, 1))


@pytest.mark.parametrize("name", ["objects", "objects-hq", "defects", "small-targets", "inspector"])
@pytest.mark.parametrize("change", ["times 255", "normalised"])
def test_images_in_another_range_work_or_are_told_so(name, change):
    image = (woven_scene(96, 128)[0] + 0.02 * torch.randn(3, 96, 128)).clamp(0, 1)[None]
    other = 255 * image if change == "times 255" else (image - 0.45) / 0.225
    if name == "inspector":
        parts = image + 0.01 * torch.randn(12, 3, 96, 128)
        model = Inspector(GreyPatches(6), pixels=100**2).fit(parts)
    else:
        model = Saliency.from_preset(name)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        found = model(other)
    is_told = any("[0, 1]" in str(each.message) for each in heard)
    assert is_told or (found - model(image)).abs().mean() < 0.05
