"""``torchacos video`` on the files that users bring."""

import csv
import os
import signal
from fractions import Fraction

import av
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchacos._cli import main
from torchacos.vision.video import _files as video

from ..scenes import walker

FRAMES, MASKS = walker(30, 61, 83)
FRAMES, MASKS = (255 * FRAMES).to(torch.uint8).permute(0, 2, 3, 1).numpy(), MASKS[:, 0].numpy()


def write(
    path,
    codec="ffv1",
    form="yuv444p",
    frames=FRAMES,
    times=None,
    rotation=0,
    mirror=False,
    **options,
):
    with av.open(path, "w", options=options) as container:
        stream = container.add_stream(
            codec, 25, options={"bf": "0", "crf": "12"} if codec == "h264" else {}
        )
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], form
        stream.codec_context.time_base = Fraction(1, 25 if times is None else 1000)
        stream.bit_rate = 10**7
        if rotation or mirror:
            stream.set_display_rotation(rotation, hflip=mirror)
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels), format="rgb24")
            frame.pts = index if times is None else times[index]
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    return path


def run(source, *flags):
    return main(["video", str(source), "--out", str(source.parent / "out"), "--masks", *flags])


def masks_of(source):
    paths = sorted((source.parent / "out" / source.stem / "masks").iterdir())
    assert [path.name for path in paths] == [f"{index:06}.png" for index in range(len(paths))]
    return np.stack([np.array(Image.open(path)) > 0 for path in paths])


def assert_found(source, truth=MASKS):
    found = masks_of(source)
    assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.8


def times_of(path):
    with av.open(path) as container:
        return [round(frame.time, 3) for frame in container.decode(video=0)]


@pytest.mark.parametrize(
    ("name", "codec", "form"),
    [
        ("a.mp4", "h264", "yuv444p"),
        ("a.mov", "h264", "yuv444p10le"),
        ("a.avi", "mjpeg", "yuvj444p"),
        ("a.mkv", "ffv1", "gray"),
        ("b.mkv", "ffv1", "gray16le"),
    ],
)
def test_containers_depths_and_odd_sizes(name, codec, form, tmp_path, capsys):
    frames = np.where(MASKS[..., None], 255, FRAMES).astype("u1") if "gray" in form else FRAMES
    source = write(tmp_path / name, codec, form, frames)
    assert run(source) == 0
    assert "torchacos:" not in capsys.readouterr().err
    assert_found(source)
    out = tmp_path / "out" / source.stem
    assert np.array(Image.open(out / "background.png")).shape == (61, 83, 3)
    content = (out / "overlay.mp4").read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")
    with av.open(out / "overlay.mp4") as container:
        stream = container.streams.video[0]
        assert (stream.name, stream.pix_fmt, stream.width, stream.frames) == (
            "h264",
            "yuv420p",
            84,
            30,
        )


def test_a_phones_rotation_and_variable_frame_rate(tmp_path):
    times = np.cumsum([0, *[20, 70, 33] * 10])[:30].tolist()
    source = write(
        tmp_path / "a.mp4", "h264", frames=np.rot90(FRAMES, 1, (1, 2)), times=times, rotation=-90
    )
    assert run(source) == 0
    assert_found(source)
    assert (
        times_of(tmp_path / "out/a/overlay.mp4")
        == times_of(source)
        == [time / 1000 for time in times]
    )


def test_numbered_frames_keep_their_order(tmp_path):
    (folder := tmp_path / "frames").mkdir()
    for index, pixels in enumerate(FRAMES):
        Image.fromarray(pixels).save(folder / f"in{index + 1}.png")
    assert run(folder) == 0
    assert_found(folder)


@pytest.mark.parametrize("name", ["a.mkv", "a.avi", "a.mp4"])
def test_a_truncated_file_gives_what_can_be_read(name, tmp_path, capsys):
    options = {"codec": "mjpeg", "form": "yuvj444p"} | (
        {"movflags": "faststart"} if name == "a.mp4" else {}
    )
    content = (source := write(tmp_path / name, **options)).read_bytes()
    source.write_bytes(content[: 2 * len(content) // 3])
    assert run(source) == 0
    assert "truncated" in capsys.readouterr().err
    assert 12 < len(masks_of(source)) < 24
    source.write_bytes(content[:40])
    assert run(source) == 1


def test_a_long_videos_background_may_drift(tmp_path, monkeypatch):
    monkeypatch.setattr(video, "SEGMENT", 30)
    frames = np.concatenate([FRAMES, FRAMES[..., ::-1] // 2 + 20, FRAMES[..., [1, 2, 0]]])
    source = write(tmp_path / "a.mkv", frames=frames)
    assert run(source) == 0
    assert_found(source, np.concatenate([MASKS] * 3))


def test_ctrl_c_leaves_no_broken_file(tmp_path, monkeypatch):
    source, out, encode = write(tmp_path / "a.mkv"), tmp_path / "out/a", video.encode_png

    def interrupted(pixels):
        if (out / "masks/000004.png").exists():
            raise KeyboardInterrupt
        return encode(pixels)

    with monkeypatch.context() as patch:
        patch.setattr(video, "encode_png", interrupted)
        assert run(source) == 130
    assert [path.name for path in out.iterdir()] == ["masks"]
    assert len(masks_of(source)) == 5
    assert run(source) == run(source) == 0


@pytest.mark.parametrize("name", ["overlay.mp4", "background.png", "masks/000007.png"])
def test_a_users_file_among_the_outputs_is_kept_without_overwrite(tmp_path, name):
    source, own = write(tmp_path / "a.mkv"), tmp_path / "out/a" / name
    assert run(source) == 0
    own.write_text("the user's")
    assert run(source) == 1
    assert own.read_text() == "the user's"
    assert run(source, "--overwrite") == 0


def write_frames(folder, name, frames=FRAMES):
    folder.mkdir(exist_ok=True)
    for index, pixels in enumerate(frames):
        Image.fromarray(pixels).save(folder / name(index))
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_another_video_of_the_same_name_takes_another_folder(tmp_path):
    first, second = tmp_path / "monday/a.mkv", tmp_path / "tuesday/a.mkv"
    for path, frames in (first, FRAMES), (second, FRAMES[:20, ::-1]):
        path.parent.mkdir()
        write(path, frames=frames)
    flags = "--out", str(out := tmp_path / "out")
    assert main(["video", str(first), *flags, "--masks", "--events"]) == 0
    before = contents(out / "a")
    assert main(["video", str(second), *flags]) == main(["video", str(second), *flags]) == 0
    assert contents(out / "a") == before
    assert sorted(os.listdir(out)) == ["a", "a.mkv"]
    assert main(["video", str(second), *flags, "--overwrite"]) == 0
    assert sorted(path.name for path in contents(out / "a")) == ["background.png", "overlay.mp4"]


@pytest.mark.parametrize("name", ["overlay.mp4", "events.csv"])
def test_an_edited_output_is_kept(name, tmp_path):
    source, path = write(tmp_path / "a.mkv"), tmp_path / "out/a" / name
    assert run(source, "--events") == 0
    edited = bytearray(path.read_bytes())
    edited[len(edited) // 2] ^= 1
    path.write_bytes(edited)
    assert run(source, "--events") == 1
    assert path.read_bytes() == edited


def test_sigterm_leaves_no_unfinished_file(tmp_path, monkeypatch):
    source = write(tmp_path / "a.mkv")
    monkeypatch.setattr(video, "encode_png", lambda _: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        with pytest.raises(SystemExit, match="143"):
            run(source)
    finally:
        assert signal.signal(signal.SIGTERM, before) == signal.SIG_DFL
    assert contents(tmp_path / "out") == {}


def test_every_video_on_a_card_is_mapped_and_the_rest_is_named(tmp_path, capsys):
    card = write_frames(tmp_path / "card", "clip{}.jpg".format, FRAMES[:2])
    write(card / "clip0.mkv").rename(card / "clip0.dat")
    write(card / "clip1.h264", "h264", frames=np.repeat(FRAMES[:1], 9, 0))
    (card / "notes.txt").write_text("moved the camera\n" * 999)
    assert run(card, "--events") == 0
    printed, said = capsys.readouterr()
    assert "clip0.dat: 1 event" in printed and "clip1.h264: empty" in printed
    assert "notes.txt" in said
    assert sorted(os.listdir(tmp_path / "out")) == ["clip0", "clip1"]


@pytest.mark.parametrize("name", ["imagej.tif", "pages.tif", "a.webp", "a.png"])
def test_stacks_and_animations(name, tmp_path):
    source = tmp_path / name
    if name == "imagej.tif":
        stack = np.where(MASKS, 255, FRAMES[..., 0]).astype("u2") + 30_000
        tifffile.imwrite(source, stack, imagej=True, metadata={"axes": "TYX", "finterval": 0.5})
    elif name == "pages.tif":
        for pixels in FRAMES:
            tifffile.imwrite(source, pixels, append=True)
    else:
        first, *rest = map(Image.fromarray, FRAMES)
        first.save(source, save_all=True, append_images=rest, duration=500, lossless=True)
    assert run(source) == 0
    assert_found(source)
    step = 0.04 if name == "pages.tif" else 0.5
    assert times_of(tmp_path / "out" / source.stem / "overlay.mp4")[2] == 2 * step


def test_names_give_the_order_and_the_camera(tmp_path, capsys):
    folder = write_frames(tmp_path / "times", lambda at: f"t{at / 4}.png")
    assert run(folder) == 0
    assert_found(folder)
    write_frames(folder := tmp_path / "two", "cam1_{:03}.png".format)
    write_frames(folder, "cam2_{:03}.png".format, FRAMES[::-1])
    assert run(folder) == 0
    assert_found(tmp_path / "two-cam2", MASKS[::-1])
    assert "order" not in capsys.readouterr().err
    assert run(write_frames(tmp_path / "days", lambda at: f"{at % 9}-{at // 9}-2026.png")) == 0
    assert "order" in capsys.readouterr().err


def test_a_dim_deep_video_keeps_its_depth(tmp_path):
    with av.open(source := tmp_path / "a.mkv", "w") as container:
        stream = container.add_stream("ffv1", 25, width=83, height=61, pix_fmt="gbrp16le")
        for pixels in FRAMES:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.uint16(pixels), "rgb48le")))
        container.mux(stream.encode(None))
    assert run(source) == 0
    assert_found(source)


@pytest.mark.parametrize("degrees", [0, 90, 180, 270])
def test_a_mirrored_video_is_turned_as_ffmpeg_defines_it(degrees, tmp_path):
    stored = np.rot90(FRAMES[:, :, ::-1], -degrees // 90, (1, 2))
    source = write(tmp_path / "a.mp4", "h264", frames=stored, rotation=degrees, mirror=True)
    assert run(source) == 0
    assert_found(source)


def test_masks_keep_their_numbers_after_damage(tmp_path):
    source = write(tmp_path / "a.avi", "mjpeg", "yuvj444p")
    with av.open(source) as container:
        lost = [bytes(packet) for packet in container.demux()][8:12]
    content = source.read_bytes()
    for packet in lost:
        content = content.replace(packet, bytes(len(packet)))
    source.write_bytes(content)
    assert run(source) == 0
    assert {int(path.stem) for path in tmp_path.glob("out/a/masks/*")} == {
        *range(8),
        *range(12, 30),
    }


def test_events_bridge_gaps_ignore_flicker_and_keep_the_files_times(tmp_path, capsys):
    frames = np.repeat(FRAMES[:1, :, 40:], 100, 0)
    for index in (*range(10, 20), *range(24, 30), 50, *range(80, 90)):
        frames[index, 20:35, index % 20 : index % 20 + 10] = 255, 0, 0
    times = [1000 + 100 * index + 30_000_000 * (index >= 70) for index in range(100)]
    assert run(write(tmp_path / "a.mkv", frames=frames, times=times), "--events") == 0
    assert "truncated" not in capsys.readouterr().err
    _, *rows = csv.reader((tmp_path / "out/a/events.csv").read_text().splitlines())
    expected = [[1, 3, 10, 29, 4, 20, 29, 35], [30_008, 30_009, 80, 89, 0, 20, 19, 35]]
    assert (abs(np.array(rows, float) - expected) <= [0.1, 0.1, 0, 0, 2, 2, 2, 2]).all()
    assert np.diff(times_of(tmp_path / "out/a/overlay.mp4")).min() > 0.09


def test_ignore_and_threshold_mark_less(tmp_path):
    source, white = write(tmp_path / "a.mkv"), np.zeros((122, 166), bool)
    white[:, :80] = True
    Image.fromarray(white).save(tmp_path / "ignore.png")
    assert run(source, "--ignore", str(tmp_path / "ignore.png")) == 0
    assert not (found := masks_of(source))[..., :40].any()
    assert_found(source, MASKS & (np.arange(83) >= 40))
    assert run(source, "--threshold", "0.9") == 0
    assert 0 < masks_of(source)[..., 41:].sum() < found[..., 41:].sum()
    Image.fromarray(white.T).save(tmp_path / "ignore.png")
    assert run(source, "--ignore", str(tmp_path / "ignore.png")) == 1


def test_the_overlay_says_which_colours_it_has(tmp_path):
    green = np.full((4, 32, 32, 3), (40, 190, 60), "u1")
    assert run(write(tmp_path / "a.mkv", form="bgr0", frames=green)) == 0
    with av.open(tmp_path / "out/a/overlay.mp4") as container:
        frame = next(container.decode(video=0))
    luma = 16 + 219 / 255 * (green[0, 0, 0] @ [0.2126, 0.7152, 0.0722])
    assert frame.colorspace == 1 and abs(frame.to_ndarray()[0, 0] - luma) < 2


def test_the_next_card_in_the_slot_keeps_the_last_ones_results(tmp_path):
    source = write(tmp_path / "a.mkv")
    assert run(source, "--events") == 0
    before = contents(tmp_path / "out/a")
    assert run(write(source, frames=FRAMES[:20, ::-1])) == 0
    (aside,) = (tmp_path / "out/earlier").iterdir()
    assert sorted(contents(aside).values()) == sorted(before.values())
    assert_found(source, MASKS[:20, ::-1])
    assert not (tmp_path / "out/a/events.csv").exists()


def test_a_second_run_meanwhile_takes_another_folder(tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    second, fit = write(tmp_path / "other/a.mkv", frames=FRAMES[:20]), video.Foreground.fit

    def fit_after_the_other_run(*arguments):
        monkeypatch.undo()
        assert main(["video", str(second), "--out", str(tmp_path / "out")]) == 0
        return fit(*arguments)

    monkeypatch.setattr(video.Foreground, "fit", fit_after_the_other_run)
    assert run(write(tmp_path / "a.mkv")) == 0
    lengths = [len(times_of(tmp_path / "out" / name / "overlay.mp4")) for name in ("a", "a.mkv")]
    assert lengths == [30, 20]


def test_whole_numbers_sort_among_decimals(tmp_path):
    folder = write_frames(tmp_path / "times", lambda at: f"{1 + at / 20:g}min.png")
    assert run(folder) == 0
    assert_found(folder)


def test_of_a_painted_frame_only_the_paint_is_ignored(tmp_path, capsys):
    painted = FRAMES[0].copy()
    painted[:, :40] = 255
    Image.fromarray(painted).save(tmp_path / "painted.jpg", quality=95)
    source = write(tmp_path / "a.mkv")
    assert run(source, "--ignore", str(tmp_path / "painted.jpg")) == 0
    assert "pure white" in capsys.readouterr().err
    assert_found(source, MASKS & (np.arange(83) >= 40))
    painted[:, :40] = 255, 0, 0
    Image.fromarray(painted).save(tmp_path / "red.png")
    assert run(source, "--ignore", str(tmp_path / "red.png")) == 1


def test_huge_frames_are_judged_smaller_and_past_the_limit_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(video, "_MOST_ANALYSED_PIXELS", 2000)
    source = write(tmp_path / "a.mkv")
    assert run(source) == 0
    assert_found(source)
    assert np.array(Image.open(tmp_path / "out/a/background.png")).shape == (61, 83, 3)
    monkeypatch.setattr(video, "_MOST_FRAME_PIXELS", 2000)
    assert run(source) == 1 and "limit" in capsys.readouterr().err
