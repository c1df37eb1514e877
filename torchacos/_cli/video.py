"""``torchacos video``."""

import argparse
import itertools
from pathlib import Path

from .._media.batch import report
from .._media.reading.frames import list_videos, pyav
from .._media.video import foreign_files, write_video
from .._media.writing.provenance import refuse_to_replace
from ..vision import Foreground
from .model import choose_device


def _folders(inputs: list[Path], out: Path) -> dict[Path, Path]:
    """Each video's folder is its stem; if that is not free, its whole name, and then a number."""
    videos = {
        source.resolve(): (source, name)
        for given in inputs
        for source, name in list_videos(given, out)
    }
    if not videos:
        raise ValueError(f"found no videos or numbered frames in {', '.join(map(str, inputs))}")
    folders: dict[Path, Path] = {}
    for source, name in videos.values():
        stem = name if source.is_dir() else name.with_suffix("")
        names = itertools.chain(
            [stem, name], (Path(f"{name}-{number}") for number in itertools.count(2))
        )
        taken = {str(folder).casefold() for folder in folders.values()}
        folders[source] = next(
            out / each
            for each in names
            if str(out / each).casefold() not in taken and not (out / each).is_file()
        )
        if folders[source] != out / stem:
            report(f"{source}: its stem is taken, so its outputs go to {folders[source]}")
        if (folders[source] / "overlay.mp4").resolve() in videos or (
            folders[source] / "masks"
        ).resolve() in videos:
            raise ValueError(
                f"the outputs of {source} would replace an input: choose another --out"
            )
    return folders


def run(flags: argparse.Namespace) -> int:
    device, failure = choose_device(flags.device), pyav().FFmpegError
    if flags.out.exists() and not flags.out.is_dir():
        raise ValueError(f"{flags.out} is a file: the outputs need a folder")
    folders, failed = _folders(flags.inputs, flags.out), 0
    if not flags.overwrite:
        refuse_to_replace(
            path for folder in folders.values() for path in foreign_files(folder, flags.masks)
        )
    for source, folder in folders.items():
        try:
            write_video(
                Foreground(pixels=flags.pixels), source, folder, flags.masks, device, report
            )
        except (ValueError, OSError, failure) as error:
            report(str(error) if type(error) is ValueError else f"{source}: {error}")
            failed += 1
    print(f"{len(folders) - failed} written to {flags.out}" + f", {failed} failed" * bool(failed))
    return int(failed > 0)
