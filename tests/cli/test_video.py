"""``torchacos video`` on the files that users bring."""

from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

from torchacos._cli import main
from torchacos._cli.demo import walker
from torchacos._media import video

FRAMES, MASKS = walker(30, 61, 83)
FRAMES, MASKS = (255 * FRAMES).to(torch.uint8).permute(0, 2, 3, 1).numpy(), MASKS[:, 0].numpy()


def write(path, codec="ffv1", form="yuv444p", frames=FRAMES, times=None, rotation=0, **options):
    with av.open(path, "w", options=options) as container:
        stream = container.add_stream(
            codec, 25, options={"bf": "0", "crf": "12"} if codec == "h264" else {}
        )
        stream.height, stream.width, stream.pix_fmt = *frames.shape[1:3], form
        stream.codec_context.time_base = Fraction(1, 25 if times is None else 1000)
        stream.bit_rate = 10**7
        if rotation:
            stream.set_display_rotation(rotation)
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
    monkeypatch.setattr(video, "STRETCH", 30)
    frames = np.concatenate([FRAMES, FRAMES[..., ::-1] // 2 + 20, FRAMES[..., [1, 2, 0]]])
    source = write(tmp_path / "a.mkv", frames=frames)
    assert run(source) == 0
    assert_found(source, np.concatenate([MASKS] * 3))


def test_ctrl_c_leaves_no_broken_file_and_a_users_own_are_kept(tmp_path, monkeypatch):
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
    for name in ("overlay.mp4", "background.png", "masks/000007.png"):
        (out / name).write_text("the user's")
        assert run(source) == 1
        assert (out / name).read_text() == "the user's"
        assert run(source, "--overwrite") == 0
