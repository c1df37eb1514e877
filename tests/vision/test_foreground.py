"""Foreground in generated videos, whose masks are known."""

import pytest
import torch

from torchacos._operators.images import blur, stretch
from torchacos.vision import Foreground

COUNT, HEIGHT, WIDTH = 80, 90, 120


def film(trouble):
    scene = 0.2 + 0.6 * stretch(blur(torch.rand(1, 3, HEIGHT + 16, WIDTH + 16), 2))[0]
    frames, masks = [], torch.zeros(COUNT, 1, HEIGHT, WIDTH, dtype=torch.bool)
    for time in range(COUNT):
        top, left = torch.randint(2, 15, (2,)).tolist() if trouble == "shake" else (8, 8)
        frame = scene[:, top : top + HEIGHT, left : left + WIDTH].clone()
        if trouble == "trees":
            frame[:, :30] = frame[:, :30].roll(
                int(torch.randint(-4, 5, ())), 2
            ) + 0.1 * torch.randn(3, 30, WIDTH)
        x = time + 10
        if trouble.startswith("still"):
            x = (
                5 * min(time, 8) + 4 * max(time - 56, 0)
                if trouble == "still"
                else 50 + 999 * (time < COUNT // 2)
            )
        masks[time, :, 45:80, x : x + 18] = True
        frame = torch.tensor([0.9, 0.15, 0.1])[:, None, None].where(masks[time], frame)
        if trouble == "light":
            frame = (
                frame
                * (0.6 if time > 50 else 1)
                * (1 - 0.4 * time / COUNT * torch.linspace(0, 1, WIDTH))
            )
        if trouble == "lamp" and time > 50:
            frame = frame * torch.linspace(0.2, 1, HEIGHT)[:, None] ** 2
        if trouble == "infrared" and time > 25:
            frame = (0.6 * frame[:1] + 0.3 * scene[1:2, :HEIGHT, :WIDTH]).expand(3, -1, -1)
        if trouble == "dusk":
            frame = frame * 0.15 ** min(time / 60, 1)
        frames.append(frame + (0.004 if trouble == "dusk" else 0.01) * torch.randn_like(frame))
    return torch.stack(frames).clamp(0, 1), masks, scene[None, :, 8:-8, 8:-8]


def f_measure(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


@pytest.mark.parametrize(
    "trouble",
    ["none", "shake", "trees", "light", "lamp", "infrared", "dusk", "still", "still for half"],
)
def test_it_copes_with(trouble, device):
    frames, masks, scene = film(trouble)
    model = Foreground().fit(frames.to(device))
    maps = model(frames).cpu()
    assert 0 <= maps.min() < maps.max() <= 1
    assert f_measure(maps >= 0.5, masks) > 0.9
    if trouble.startswith(("none", "still")):
        assert (model.background.cpu() - scene).abs().max() < 0.15


def test_bytes_grey_a_narrow_range_and_a_state_dict():
    frames, masks, _ = film("none")
    for form in ((255 * frames).to(torch.uint8).numpy(), frames[:, :1], 290 + 5 * frames[:, :1]):
        assert f_measure(Foreground().fit(form)(form) >= 0.5, masks) > 0.85
    model, other = Foreground().fit(frames), Foreground(seed=4)
    other.load_state_dict(model.state_dict())
    torch.testing.assert_close(other(frames[5:6]), model(frames)[5:6], atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(2, 1, 1, 1), (3, 3, 5, 301), (12, 3, 37, 41)])
@pytest.mark.parametrize("level", [0, 0.5])
def test_nothing_moves_in_a_flat_video_of_any_size(shape, level):
    frames = torch.full(shape, float(level))
    assert Foreground().fit(frames)(frames).max() < 0.01


def test_bad_frames_name_the_remedy():
    frames = torch.rand(4, 3, 20, 30)
    model, spoilt = Foreground().fit(frames), frames.clone()
    spoilt[2, 0, 3, 3] = torch.nan
    for call, given, message in [
        (Foreground(), frames, "call fit"),
        (model.fit, frames[:1], "two frames"),
        (model.fit, frames.movedim(1, 3), "channels-last"),
        (model.fit, frames[:, 0], r"frames\[:, None\]"),
        (model, frames[..., :25], "as in fit"),
        (model, spoilt, "frame 2"),
        (model.fit, spoilt, "frame 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(given)


def test_a_thermal_cameras_offset_hot_pixels_and_scale_bar():
    _, masks, scene = film("none")
    counts = 29_000 + 400 * scene[:, :1] + 40 * masks + 2 * torch.randn(masks.shape)
    counts[..., torch.rand(HEIGHT, WIDTH) < 0.003] = counts[..., 4:9, 10:60] = 65_535
    frames = counts.to(torch.uint16)
    assert f_measure(Foreground().fit(frames)(frames) >= 0.5, masks) > 0.85


def test_an_empty_dark_clip_has_no_foreground():
    frames = (8 + 6 * torch.randn(40, 3, HEIGHT, WIDTH)).clamp_min(0).to(torch.uint8)
    assert Foreground().fit(frames)(frames).max() < 0.5


def test_a_lone_animal_is_no_shake():
    steps = (torch.arange(70) - 30).clamp_min(0)[:, None, None, None]
    down, across = torch.arange(HEIGHT)[:, None] - 45, torch.arange(WIDTH) - 60
    masks = torch.hypot(down - 9 * (steps / 2).sin(), across - 12 * (steps / 3).cos()) < 6
    frames = 0.8 - 0.7 * masks + 0.01 * torch.randn(masks.shape)
    assert f_measure(Foreground().fit(frames)(frames) >= 0.5, masks) > 0.75


def test_a_fitted_model_reads_no_value():
    frames = film("shake")[0]
    model = Foreground().fit(frames).to("meta")
    assert model(frames.to("meta")).shape == (COUNT, 1, HEIGHT, WIDTH)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("width", [56, 80])
def test_something_that_covers_most_or_all_of_the_frame_is_foreground(channels, width):
    scene, fur = (blur(torch.rand(1, channels, 60, side), 1.5) for side in (80, 240))
    frames = (2 * scene - 0.5).repeat(60, 1, 1, 1)
    for time in range(25, 37):
        frames[time, ..., :width] = fur[0, ..., 4 * time : 4 * time + width] - 0.2
    frames += 0.005 * torch.randn_like(frames)
    shares = (Foreground().fit(frames)(frames) > 0.5).float().mean((1, 2, 3))
    assert shares[25:37].min() > (0.2 if width < 80 else 0.02) and shares[:25].max() < 0.001
