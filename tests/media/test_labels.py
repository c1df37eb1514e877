"""One set of labels, as each tool exports it, must be read as the same masks."""

import json

import numpy as np
import pytest
from PIL import Image
from pycocotools import mask as codec

from torchacos import DataWarning
from torchacos._cli import main
from torchacos.vision import MaskFolder

HEIGHT, WIDTH = 40, 60
BOXES = {"stain": (5, 6, 25, 20), "scratch": (30, 30, 55, 32)}  # left, top, right, bottom
STEMS = "marked", "sound"


def region(*names):
    mask = np.zeros((HEIGHT, WIDTH), bool)
    for left, top, right, bottom in (BOXES[name] for name in names):
        mask[top:bottom, left:right] = True
    return mask


LABELS = (region("stain") + 2 * region("scratch")).astype(np.uint8)


def corners(name, inset=0.0):
    left, top, right, bottom = BOXES[name]
    right, bottom = right - inset, bottom - inset
    return [[left, top], [right, top], [right, bottom], [left, bottom]]


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str | dict):
        path.write_text(content if isinstance(content, str) else json.dumps(content), "utf-8-sig")
    else:
        (content if isinstance(content, Image.Image) else Image.fromarray(content)).save(path)


def pictures(folder, stems=STEMS):
    for stem in stems:
        noise = np.random.default_rng(0).integers(90, 110, (HEIGHT, WIDTH), np.uint8)
        save(folder / f"{stem}.png", noise + np.uint8(60) * LABELS * (stem == "marked"))


def with_palette(labels):
    image = Image.fromarray(labels)
    image.putpalette([0, 128, 0, 128, 0, 0, 10, 0, 0])
    return image


def own(root, encode=with_palette):
    pictures(root / "images")
    save(root / "masks/marked.png", encode(LABELS))
    save(root / "masks/sound.png", encode(0 * LABELS))
    save(root / "class_names.txt", "_background_\r\nstain\r\nscratch\r\n")


def beside(root):
    pictures(root)
    save(root / "marked_mask.png", LABELS)
    save(root / "sound_mask.png", 0 * LABELS)
    save(root / "classes.txt", "background\nstain\nscratch")


def voc(root):
    pictures(root / "JPEGImages", [*STEMS, "unsegmented"])
    save(root / "SegmentationClass/marked.png", with_palette(LABELS))
    save(root / "SegmentationClass/sound.png", with_palette(0 * LABELS))
    save(root / "labelmap.txt", "# label:color\nbackground:0,0,0::\nstain:1,0,0::\nscratch:2,0,0::")


def coco(root, segmentation=lambda name: [np.ravel(corners(name)).tolist()]):
    pictures(root / "train")
    content = {
        "images": [{"id": stem, "file_name": f"C:\\data\\{stem}.png"} for stem in STEMS],
        "categories": [{"id": 7 + at, "name": name} for at, name in enumerate(BOXES)],
        "annotations": [
            {"image_id": "marked", "category_id": 7 + at, "segmentation": segmentation(name)}
            for at, name in enumerate(BOXES)
        ],
    }
    save(root / "annotations/instances.json", content)


def plain_runs(name):
    edges = np.flatnonzero(np.diff(region(name).ravel("F"))) + 1
    return {"size": [HEIGHT, WIDTH], "counts": np.diff([0, *edges, HEIGHT * WIDTH]).tolist()}


def packed_runs(name):
    runs = codec.encode(np.asfortranarray(region(name), np.uint8))
    return {"size": runs["size"], "counts": runs["counts"].decode()}


def labelme(root):
    pictures(root)
    shapes = [{"label": name, "points": corners(name, 1)} for name in BOXES]
    save(root / "marked.json", {"shapes": shapes, "imagePath": "marked.png"})
    save(root / "sound.json", {"shapes": []})


def yolo(root):
    pictures(root / "images/train")
    points = [np.ravel(np.divide(corners(name, 0.5), [WIDTH, HEIGHT])) for name in BOXES]
    lines = [" ".join(map(str, [at, *own])) for at, own in enumerate(points)]
    save(root / "labels/train/marked.txt", "\r\n".join(lines) + "\r\n\r\n")
    save(root / "data.yaml", "names: [stain, scratch]")


EXPORTS = {
    "masks": own,
    "beside": beside,
    "voc": voc,
    "coco": coco,
    "coco, plain runs": lambda root: coco(root, plain_runs),
    "coco, packed runs": lambda root: coco(root, packed_runs),
    "labelme": labelme,
    "yolo": yolo,
}


def masks_of(root, **options):
    return [mask[0].numpy() for _, mask in MaskFolder(root, **options)]


@pytest.mark.parametrize("name", EXPORTS)
def test_each_layout_is_found_and_its_classes_can_be_chosen(name, tmp_path):
    EXPORTS[name](tmp_path)
    np.testing.assert_equal(masks_of(tmp_path), [LABELS > 0, region()])
    np.testing.assert_equal(masks_of(tmp_path, classes=["scratch"]), [region("scratch"), region()])
    line = MaskFolder(tmp_path).describe()
    assert all(part in line for part in (name.split(",")[0], "stain", "scratch", "1 of 2"))
    with pytest.raises(ValueError, match=r"'dent'.*--classes.*stain"):
        masks_of(tmp_path, classes=["dent"])


def test_in_mvtec_only_the_good_pictures_need_no_mask(tmp_path):
    pictures(tmp_path / "test/crack", ["marked"])
    pictures(tmp_path / "test/good", ["sound"])
    save(tmp_path / "ground_truth/crack/marked_mask.png", np.uint8(255) * (LABELS > 0))
    np.testing.assert_equal(masks_of(tmp_path, classes=["crack"]), [LABELS > 0, region()])
    pictures(tmp_path / "test/hole", ["other"])
    with pytest.raises(ValueError, match=r"other\.png.*--unlabelled"):
        masks_of(tmp_path)
    assert len(masks_of(tmp_path, unlabelled="skip")) == 2
    assert not masks_of(tmp_path, unlabelled="sound")[2].any()


ENCODINGS = {
    "dark colours": lambda labels: np.uint8([[0, 0, 0], [200, 0, 0], [0, 0, 9]])[labels],
    "many instances": lambda labels: np.uint16([0, 900, 3])[labels],
    "black paint": lambda labels: np.uint8([[0, 0, 0, 0], [0, 0, 0, 255]])[np.sign(labels)],
    "a cut-out": lambda labels: np.uint8([[9, 9, 9, 0], [200, 9, 9, 255], [3, 3, 3, 255]])[labels],
    "with void": lambda labels: np.where(np.arange(WIDTH) < 3, 255, labels).astype(np.uint8),
    "one bit": lambda labels: labels > 0,
}


@pytest.mark.parametrize("name", ENCODINGS)
def test_values_are_read_from_labels_and_alpha_and_never_from_brightness(name, tmp_path):
    own(tmp_path, ENCODINGS[name])
    np.testing.assert_equal(masks_of(tmp_path), [LABELS > 0, region()])


def test_labels_from_one_are_judged_over_the_whole_set(tmp_path):
    own(tmp_path, lambda labels: labels + 1)
    with pytest.warns(DataWarning, match="--classes"):
        np.testing.assert_equal(masks_of(tmp_path), [LABELS > 0, region()])


def test_dark_subjects_on_white_are_asked_about(tmp_path):
    own(tmp_path, lambda _: np.uint8(255) * (LABELS == 0))
    with pytest.raises(ValueError, match="--classes 0"):
        masks_of(tmp_path)
    np.testing.assert_equal(masks_of(tmp_path, classes=[0])[0], LABELS > 0)


def test_boxes_and_two_kinds_of_label_are_refused(tmp_path):
    labelme(tmp_path)
    save(tmp_path / "marked_mask.png", LABELS)
    with pytest.raises(ValueError, match="--layout"):
        MaskFolder(tmp_path)
    save(tmp_path / "marked.txt", "0 0.5 0.5 0.2 0.2")
    with pytest.raises(ValueError, match="line 1: a box"):
        MaskFolder(tmp_path, layout="yolo")


def test_evaluate_says_what_it_read_and_gives_a_row_for_each_picture(tmp_path, capsys):
    coco(tmp_path / "set")
    files = "--csv", str(tmp_path / "rows.csv"), "--sheet", str(tmp_path / "worst.png")
    assert main(["evaluate", str(tmp_path / "set"), "--preset", "defects", *files]) == 0
    said = capsys.readouterr()
    assert "layout: coco" in said.err
    assert all(f" {name}=" in said.out for name in ("iou", "pixel_ap", "false_regions_on_sound"))
    header, marked, sound = (tmp_path / "rows.csv").read_text().splitlines()
    assert header == "image,iou,subjects,found,false_regions"
    assert (marked.split(",")[-3], sound.split(",")[-3]) == ("2", "0")
    assert (tmp_path / "worst.png").is_file()


def test_damaged_annotations_are_named(tmp_path):
    coco(tmp_path, lambda _: [[1, 1, 9, 1, float("nan"), 9]])
    with pytest.raises(ValueError, match=r"instances\.json.*no number"):
        masks_of(tmp_path)
    path = tmp_path / "annotations/instances.json"
    path.write_bytes(path.read_bytes().replace(b'"image_id": "marked"', b'"image_id": 5', 1))
    with pytest.raises(ValueError, match="does not list"):
        masks_of(tmp_path)


def test_two_labelme_files_for_one_picture_are_asked_about(tmp_path):
    labelme(tmp_path)
    save(tmp_path / "marked (copy).json", {"shapes": [], "imagePath": "marked.png"})
    with pytest.raises(ValueError, match="keep one"):
        masks_of(tmp_path)
