"""The command line. A command's module is imported only when it runs, so --help is instant."""

import argparse
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from .._base.limits import MAX_PIXELS, PRESETS
from .._base.version import __version__

# LightningCLI has a parser of its own for these.
_LIGHTNING_COMMANDS = {
    "fit": "Train with Lightning: torchacos fit --config FILE.",
    "validate": "Score on the validation data: torchacos validate --config FILE --ckpt_path FILE.",
    "test": "Score on the test data: torchacos test --config FILE --ckpt_path FILE.",
    "predict": "Save each batch's results: torchacos predict --config FILE --ckpt_path FILE.",
}


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, got {text!r}")
    return int(text)


def _level(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number between 0 and 1, got {text!r}")


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    model = parser.add_mutually_exclusive_group().add_argument
    model("--preset", choices=PRESETS, help="default: objects")
    model(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="a model from `torchacos finetune` or `fit`, or a saved model's folder or hub name",
    )
    parser.add_argument(
        "--backbone",
        metavar="NAME_OR_FOLDER",
        help="the DINOv2 network of objects-hq or objects-deep",
    )
    _add_targets(parser)


def _add_targets(parser: argparse.ArgumentParser) -> None:
    text = "what small-targets looks for; default: bright"
    parser.add_argument("--targets", choices=("bright", "dark", "both"), help=text)


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", metavar="D", help="cpu, cuda, cuda:N or mps; default: CUDA if there is one"
    )


def _add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="replace trained models, and files that are not ours, were edited, or had other input",
    )


def _add_ignore(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ignore", type=Path, metavar="MASK", help="a picture that is white where to leave out"
    )


def _add_pixels(parser: argparse.ArgumentParser, default: int) -> None:
    text = "the working size; default: %(default)s"
    parser.add_argument("--pixels", type=_count, default=default, metavar="N", help=text)


def _add_batch_options(parser: argparse.ArgumentParser) -> None:
    _add_model_options(parser)
    _add_device(parser)
    parser.add_argument(
        "--batch-size", type=_count, default=32, metavar="N", help="default: %(default)s"
    )
    parser.add_argument(
        "--max-pixels",
        type=_count,
        default=MAX_PIXELS,
        metavar="N",
        help="refuse larger images, before decoding them; default: %(default)s",
    )


def _add_video_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        type=Path,
        nargs="+",
        metavar="FILE_OR_FOLDER",
        help="videos, or folders of numbered frames",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="outputs go to DIR/STEM/")
    add("--masks", action="store_true", help="write each frame's mask to DIR/STEM/masks")
    add("--events", action="store_true", help="list when something moved in DIR/STEM/events.csv")
    add(
        "--threshold",
        type=_level,
        default=0.5,
        metavar="T",
        help="higher marks less; default: %(default)s",
    )
    _add_ignore(parser)
    _add_pixels(parser, 16_000)
    _add_device(parser)
    _add_overwrite(parser)


def _add_inspect_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    source = parser.add_mutually_exclusive_group().add_argument
    add("inputs", type=Path, nargs="+", metavar="FOLDER", help="photographs of one product")
    add("--out", type=Path, required=True, metavar="DIR", help="for report.html, scores.csv, maps")
    source("--reference", type=Path, metavar="FOLDER", help="fit on these images instead")
    source("--model", type=Path, metavar="FILE", help="use a fit from --save")
    add("--save", type=Path, metavar="FILE", help="keep the fit for other parts")
    add("--scores", action="store_true", help="write raw scores as .npy to DIR/scores")
    add("--backbone", metavar="NAME_OR_FOLDER", help="default: facebook/dinov2-small")
    _add_pixels(parser, 448**2)
    _add_device(parser)
    _add_overwrite(parser)


def _add_label_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="holds images/ and masks/, or a tool's export")
    add("--classes", nargs="+", metavar="LABEL", help="those that count; default: all")
    add("--void", nargs="*", metavar="LABEL", help="those to leave out; default: by convention")
    text = "what a picture with no label is; default: %(default)s"
    add("--unlabelled", choices=("error", "sound", "skip"), default="error", help=text)
    layouts = "masks", "beside", "coco", "labelme", "voc", "yolo", "mvtec"
    add("--layout", choices=layouts, help="which labels to read, if the folder has several kinds")


def _add_threshold(parser: argparse.ArgumentParser) -> None:
    text = "for masks and boxes; default: a trained model's own, or 0.5"
    parser.add_argument("--threshold", type=_level, help=text)


def _add_evaluate_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_label_options(parser)
    _add_batch_options(parser)
    _add_threshold(parser)
    add("--csv", type=Path, metavar="FILE", help="write a row for each picture")
    add("--sheet", type=Path, metavar="FILE", help="draw the worst pictures, as PNG")
    _add_overwrite(parser)


def _add_finetune_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_label_options(parser)
    add("--out", type=Path, required=True, metavar="FILE", help="such as model.ckpt")
    trained = "objects-hq", "small-targets"
    add("--preset", choices=trained, default=trained[0], help="default: %(default)s")
    _add_targets(parser)
    add("--steps", type=_count, metavar="N", help="default: 400, and more for many images")
    add("--cell", type=_count, metavar="N", help="pixels to a patch; default: from the masks")
    heads = "subspaces", "convolution"
    add("--head", choices=heads, help="default: convolution, for ten or more small subjects")
    add("--untrained", action="store_true", help="start from a new head, not from objects-hq")
    add("--seed", type=int, default=0, metavar="N", help="of the split, the views and the weights")
    add("--backbone", metavar="NAME_OR_FOLDER", help="default: facebook/dinov2-small")
    _add_device(parser)
    _add_overwrite(parser)


def _add_export_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="FILE", help="such as model.onnx")
    _add_model_options(parser)
    add(
        "--size",
        type=_count,
        nargs=2,
        default=(300, 400),
        metavar=("H", "W"),
        help="of the images; default: 300 400",
    )
    add(
        "--iterations",
        type=_count,
        metavar="K",
        help="a fixed depth, which the paper's presets lack",
    )
    _add_overwrite(parser)


def _add_saliency_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", type=Path, nargs="+", metavar="FILE_OR_FOLDER")
    add("--out", type=Path, required=True, metavar="DIR", help="maps go to DIR/STEM.png")
    _add_batch_options(parser)
    add("--overlays", action="store_true", help="write heat maps over the images to DIR/overlays")
    add("--masks", action="store_true", help="write binary masks to DIR/masks")
    add("--json", action="store_true", help="write boxes and image scores to DIR/json")
    add("--scores", action="store_true", help="write raw scores as .npy to DIR/scores")
    add(
        "--cutouts", action="store_true", help="write RGBA images, the map as alpha, to DIR/cutouts"
    )
    _add_ignore(parser)
    add("--background", metavar="COLOUR", help="fill behind the cut-outs, as in white or #336699")
    _add_threshold(parser)
    add(
        "--skip-existing", action="store_true", help="leave out images whose outputs are up to date"
    )
    add("--devices", type=_count, default=1, metavar="N", help="processes or GPUs on each node")
    add("--nodes", type=_count, default=1, metavar="N", help="machines that share the work")
    _add_overwrite(parser)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchacos",
        description="Saliency, inspection and foreground by sketched robust PCA.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"torchacos {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # Abbreviated flags would stop working whenever a flag was added.
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    demo = command("demo", "Map a photograph, and a generated scene, video and parts.")
    demo.add_argument("--out", type=Path, default=Path("torchacos-demo"), metavar="DIR")
    _add_overwrite(demo)
    _add_saliency_options(command("saliency", "Write a saliency map of each image."))
    _add_evaluate_options(command("evaluate", "Score a model's maps against labels."))
    _add_finetune_options(command("finetune", "Train a segmenter on a few labelled images."))
    for name, text in _LIGHTNING_COMMANDS.items():
        command(name, text)
    _add_video_options(command("video", "Part each video's foreground from its background."))
    _add_inspect_options(command("inspect", "Find the defective parts in an unsorted folder."))
    _add_export_options(command("export", "Write a preset or a checkpoint as ONNX, and check it."))
    command("info", "Print the versions, and which kernels are in use.")
    return parser


@contextmanager
def _exiting_cleanly() -> Iterator[None]:
    """Turn the signals that would kill the process into an exit, which removes unfinished files."""
    may_handle = threading.current_thread() is threading.main_thread()
    known = (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name))
    fatal = [sign for sign in known if may_handle and signal.getsignal(sign) == signal.SIG_DFL]
    for sign in fatal:
        signal.signal(sign, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        for sign in fatal:
            signal.signal(sign, signal.SIG_DFL)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The status is 1 if anything failed, 2 for bad usage and 130 after Ctrl-C."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        if arguments and arguments[0] in _LIGHTNING_COMMANDS:
            return import_module(".fit", __name__).run(arguments[0], arguments[1:])
        options = _parser().parse_args(arguments)
        with _exiting_cleanly():
            return import_module(f".{options.command}", __name__).run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"torchacos: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("torchacos: interrupted", file=sys.stderr)
        return 130
