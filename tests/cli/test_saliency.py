"""The command line, on the files that users bring."""

import errno
import json
import os
import shutil
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torchacos._cli import main
from torchacos.vision import MaskFolder, Saliency

from ..scenes import woven_scene

SCENE, DISC = woven_scene(90, 120)
RGB = Image.fromarray((255 * SCENE).to(torch.uint8).permute(1, 2, 0).numpy())
GREY = RGB.convert("L")
LEVELS = np.array(GREY)


def saliency(*arguments, preset="paper"):
    return main(["saliency", *map(str, arguments), "--preset", preset])


def read(path):
    return np.array(Image.open(path)).astype(float)


def names(folder):
    return sorted(
        path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()
    )


def complaints(capsys):
    lines = capsys.readouterr().err.replace("\r", "\n").splitlines()
    return [line for line in lines if line.startswith("torchacos:")]


def save(folder, *files, image=RGB):
    for name in files:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        image.save(folder / name)
    return folder


def test_help_and_import_load_nothing_heavy():
    code = """if True:
        import contextlib, sys
        from torchacos._cli import main
        with contextlib.suppress(SystemExit):
            main(["saliency", "--help"])
        assert "torch" not in sys.modules
        from torchacos import *
        assert not {"lightning", "torchvision", "PIL", "scipy", "torch._dynamo"} & set(sys.modules)
    """
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "--preset" in result.stdout


def test_the_demo_writes_pictures_and_says_where(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    said, bars = capsys.readouterr()
    assert all(str(tmp_path / name) in said for name in ("photograph.png", "scene.png"))
    assert read(tmp_path / "scene.png")[..., :3].std() > 20
    assert float(said.splitlines()[-2].split()[-1]) > 0.95
    assert said.split()[-1] == str(tmp_path / "torchacos.png") and "?" not in bars.split("\r")[-1]
    assert read(tmp_path / "torchacos.png")[..., :3].std() > 20


def test_mixed_sizes_get_the_maps_of_the_module(tmp_path, device):
    sizes = [(120, 90), (77, 90), (120, 90), (120, 51), (120, 90)]
    for index, size in enumerate(sizes):
        save(
            tmp_path / "in",
            f"{index}.png",
            image=RGB.crop((0, 0, *size)).rotate(180 * (index // 2)),
        )
    threads = torch.get_num_threads()
    flags = "--out", tmp_path / "out", "--batch-size", 2, "--device", device
    assert saliency(tmp_path / "in", *flags, preset="objects") == 0
    assert torch.get_num_threads() == threads
    for index in range(len(sizes)):
        pixels = np.array(Image.open(tmp_path / "in" / f"{index}.png")).transpose(2, 0, 1)
        expected = 255 * Saliency.from_preset()(pixels[None])[0, 0].numpy()
        np.testing.assert_allclose(read(tmp_path / "out" / f"{index}.png"), expected, atol=2)


def test_extras(tmp_path):
    out, extras = tmp_path / "out", ("--overlays", "--masks", "--json", "--scores")
    assert saliency(save(tmp_path, "a.png") / "a.png", "--out", out, *extras, preset="objects") == 0
    assert names(out) == ["a.png", "json/a.json", "masks/a.png", "overlays/a.png", "scores/a.npy"]
    assert read(out / "overlays/a.png").shape == (90, 120, 3)
    assert set(np.unique(read(out / "masks/a.png"))) == {0, 255}
    assert ((read(out / "masks/a.png") > 0) == DISC.numpy()).mean() > 0.99
    record, (rows, columns) = (
        json.loads((out / "json/a.json").read_text()),
        np.nonzero(DISC.numpy()),
    )
    planted = [columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]
    np.testing.assert_allclose(record["boxes"][0]["box"], planted, atol=2)
    assert record["score"] == np.load(out / "scores/a.npy").max()


def chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def grey_png(width, height, rows, interlaced=False):
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 8, 0, 0, 0, interlaced))
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", data) + chunk(b"IEND", b"")


@pytest.mark.parametrize("preset", ["paper", "objects"])
def test_one_picture_in_every_form_gives_one_map(tmp_path, preset, capsys):
    folder, deep = tmp_path / "in", LEVELS.astype(np.uint16) * 257
    save(folder, "plain.png", "bmp.bmp", "pgm.pgm", "tiff.tif", "gif.gif", image=GREY)
    save(folder, "png16.png", "tiff16.tif", "pgm16.pgm", image=Image.fromarray(deep))
    save(folder, "bits12.png", image=Image.fromarray(deep // 16))
    save(folder, "float.tif", image=Image.fromarray(LEVELS.astype("f4") / 255))
    save(folder, "float255.tif", image=GREY.convert("F"))
    for mode in ("P", "LA", "RGB", "RGBA"):
        save(folder, f"{mode}.png", image=GREY.convert(mode))
    save(folder, "cmyk.tif", image=GREY.convert("CMYK"))
    GREY.save(folder / "webp.webp", lossless=True)
    GREY.save(folder / "progressive.jpg", quality=100, progressive=True)
    GREY.convert("CMYK").save(folder / "cmyk-jpeg.jpg", quality=100)
    GREY.save(folder / "frames.tif", save_all=True, append_images=[GREY.rotate(90)])
    passes = (
        (0, 0, 8, 8),
        (0, 4, 8, 8),
        (4, 0, 8, 4),
        (0, 2, 4, 4),
        (2, 0, 4, 2),
        (0, 1, 2, 2),
        (1, 0, 2, 1),
    )
    rows = [row for y, x, down, across in passes for row in LEVELS[y::down, x::across]]
    (folder / "interlaced.png").write_bytes(grey_png(120, 90, rows, interlaced=True))
    stored = [LEVELS[:, ::-1], LEVELS[::-1, ::-1], LEVELS[::-1], LEVELS.T]
    stored += [np.rot90(LEVELS), LEVELS[::-1, ::-1].T, np.rot90(LEVELS, -1)]
    for orientation, pixels in enumerate(stored, 2):
        exif = Image.Exif()
        exif[0x0112] = orientation
        for suffix in ("jpg", "png", "tif"):
            options = {"quality": 100} if suffix == "jpg" else {}
            path = folder / f"{suffix}{orientation}.{suffix}"
            Image.fromarray(pixels.copy()).save(path, exif=exif, **options)

    assert saliency(folder, "--out", tmp_path / "out", preset=preset) == 0
    assert complaints(capsys) == [
        f"torchacos: {folder / 'frames.tif'}: used the first of its 2 frames"
    ]
    expected = read(tmp_path / "out/plain.png")
    for path in folder.iterdir():
        error = np.abs(read(tmp_path / "out" / f"{path.stem}.png") - expected).mean()
        assert error < (3 if path.suffix == ".jpg" else 0.5), path.name


def test_odd_names_and_stray_files(tmp_path):
    folder = save(tmp_path / "in", "UP.JPG", "a b/ünï 日本.png", "x.jpg", "x.png", "v1.2.png")
    save(folder, "tiny.png", image=RGB.crop((0, 0, 3, 2)))
    for stray in (".DS_Store", "._x.jpg", "notes.txt", "Thumbs.db"):
        (folder / stray).write_bytes(b"junk")
    (folder / "loop").symlink_to(folder)
    other = save(tmp_path / "other", "x.jpg")
    for _ in range(2):  # the second run must not read the first one's maps
        assert saliency(folder, other, folder / "UP.JPG", "--out", folder / "maps") == 0
        expected = ["UP", "a b/ünï 日本", "tiny", "v1.2", "x.jpg-2", "x.jpg", "x.png"]
        assert names(folder / "maps") == [f"{stem}.png" for stem in expected]


def test_writing_beside_the_inputs_overwrites_none(tmp_path):
    save(tmp_path, "a.png", "b.jpg", "masks/b.png")
    before = {name: (tmp_path / name).read_bytes() for name in names(tmp_path)}
    for _ in range(2):
        assert saliency(tmp_path, "--out", tmp_path, "--masks") == 0
        assert len(names(tmp_path)) == 9
    assert all((tmp_path / name).read_bytes() == content for name, content in before.items())


def test_broken_files_are_named_and_the_rest_are_done(tmp_path, capsys):
    folder = save(tmp_path / "in", "good.jpg")
    (folder / "cut.jpg").write_bytes((folder / "good.jpg").read_bytes()[:900])
    (folder / "empty.png").touch()
    (folder / "phone.heic").write_bytes(b"\0\0\0\x18ftypheic")
    (folder / "huge.png").write_bytes(grey_png(60_000, 60_000, []))
    (folder / "dangling.png").symlink_to(tmp_path / "gone")
    Image.fromarray(np.full((9, 9), np.nan, "f4")).save(folder / "nan.tif")
    assert saliency(folder, tmp_path / "missing.jpg", "--out", tmp_path / "out") == 1
    lines = complaints(capsys)
    named = sorted(Path(line.split(": ")[1]).stem for line in lines)
    assert named == ["cut", "dangling", "empty", "huge", "missing", "nan", "phone"]
    assert any("huge.png" in line and "--max-pixels" in line for line in lines)
    assert names(tmp_path / "out") == ["good.png"]
    assert saliency(folder / "good.jpg", "--out", tmp_path / "out", "--max-pixels", 10_000) == 1


@pytest.mark.parametrize(
    ("failure", "status"), [(OSError(errno.ENOSPC, "No space"), 1), (KeyboardInterrupt(), 130)]
)
def test_a_stopped_run_leaves_whole_files_and_resumes(tmp_path, monkeypatch, failure, status):
    folder, out, write = save(tmp_path / "in", "a.png", "b.png"), tmp_path / "out", Path.write_bytes
    started = []

    def fail_halfway(path, content):
        started.append(path)
        if len(started) == 1:
            return write(path, content)
        write(path, content[:50])
        raise failure

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fail_halfway)
        assert saliency(folder, "--out", out) == status
    assert names(out) == ["a.png"]
    os.utime(out / "a.png", (0, 0))
    assert saliency(folder, "--out", out, "--skip-existing") == 0
    assert names(out) == ["a.png", "b.png"]
    assert (out / "a.png").stat().st_mtime == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["saliency", "{}/data", "--out", "{}/out", "--device", "cuda:99"], "--device cpu"),
        (["saliency", "{}/data", "--out", "{}/out", "--device", "gpu"], "cpu, cuda"),
        (["saliency", "{}/data", "--out", "{}/data/images/0.png"], "need a folder"),
        (["saliency", "{}/data", "--out", "{}/out", "--checkpoint", "{}/no"], "no checkpoint"),
        (["saliency", "{}/nothing", "--out", "{}/out"], "no images"),
        (["evaluate", "{}/nothing"], "images/"),
    ],
)
def test_mistakes_get_one_line(mask_folder, flags, message, capsys):
    (mask_folder.parent / "nothing").mkdir()
    assert main([flag.format(mask_folder.parent) for flag in flags]) == 1
    (line,) = complaints(capsys)
    assert message in line


def test_every_way_to_save_a_mask_means_the_same(mask_folder):
    expected, path = MaskFolder(mask_folder)[0][1], mask_folder / "masks/0.png"
    ones = expected[0].numpy().astype(np.uint8)
    palette, bare = Image.fromarray(ones).convert("P"), Image.fromarray(ones).convert("P")
    palette.putpalette([0, 0, 0, 128, 0, 0])
    bare.putpalette([0] * 6)
    arrays = ones, 255 * ones, 20 + 200 * ones, ones.astype(np.uint16)
    arrays += (ones[..., None] * np.uint8([0, 0, 255]), ones[..., None] * np.uint8([255] * 4))
    for mask in (palette, bare, *map(Image.fromarray, arrays)):
        mask.save(path)
        assert torch.equal(MaskFolder(mask_folder)[0][1], expected)


def test_evaluate_prints_figures(mask_folder, capsys):
    assert main(["evaluate", str(mask_folder)]) == 0
    figures = dict(part.split("=") for part in capsys.readouterr().out.split())
    assert figures["images"] == "6"
    assert float(figures["auc"]) > 0.98
    assert float(figures["max_f"]) > 0.9 > 0.1 > float(figures["mae"])


def test_evaluate_names_bad_masks(mask_folder, capsys):
    (mask_folder / "masks/0.png").unlink()
    GREY.save(mask_folder / "masks/1.png")
    Image.new("L", (80, 60)).save(mask_folder / "masks/2.png")
    assert main(["evaluate", str(mask_folder), "--preset", "paper"]) == 1
    missing, misfit, empty = complaints(capsys)
    assert "no mask" in missing
    assert "1.png: expected a mask of 80 × 60" in misfit
    assert "MAE alone" in empty


def test_two_processes_write_each_image_once(mask_folder, tmp_path):
    folder, out = mask_folder / "images", tmp_path / "out"
    shutil.copy(folder / "0.png", folder / "odd.png")
    (folder / "broken.png").touch()
    (folder / "wrong.png").touch()
    script = tmp_path / "logged.py"
    script.write_text("""if True:
        import os, sys
        from torchacos._cli import main
        def log(event, arguments):
            if event == "os.rename" and str(arguments[1]).endswith(".png"):
                with open(__file__ + ".log", "a") as file:
                    file.write(f"{os.getpid()} {os.path.basename(arguments[1])}\\n")
        sys.addaudithook(log)
        sys.exit(main())
    """)
    flags = "--out", out, "--devices", "2", "--device", "cpu", "--preset", "paper"
    command = [sys.executable, script, "saliency", folder, *flags]
    result = subprocess.run(command, capture_output=True, text=True, timeout=240)
    assert (result.returncode, "7 written" in result.stdout) == (1, True), result.stderr
    writers, files = zip(
        *map(str.split, Path(f"{script}.log").read_text().splitlines()), strict=True
    )
    assert len(set(writers)) == 2
    assert sorted(files) == names(out) == [f"{stem}.png" for stem in (*range(6), "odd")]
