"""Finding the image files in a folder."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..notices import first_few, report

MARK = b"Software\0torchacos"  # at the start of every PNG that we write
_ORDINARY = (
    ".jpg .jpeg .jpe .jfif .mpo .png .apng .tif .tiff .btf .bmp .webp .gif .pgm .ppm .pbm .pnm "
    ".pfm .avif .heic .heif .hif .jp2 .j2k .jpx .psd .tga .qoi .pcx .sgi .dds"
)
_RAW = ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .srf .raf .orf .rw2 .pef .srw .3fr .iiq .x3f"
RAW_SUFFIXES = frozenset(_RAW.split())
# Pictures that cannot be read are listed too, and then refused by name.
PICTURES = RAW_SUFFIXES | frozenset(f"{_ORDINARY} .jxl .svg .exr".split())


def list_images(folder: Path, skipped: Path | None = None) -> Iterator[Path]:
    files = list_files(folder, skipped)
    return (path for path in files if path.suffix.lower() in PICTURES or path.is_dir())


def list_files(folder: Path, skipped: Path | None = None) -> Iterator[Path]:
    """The files under ``folder`` in a fixed order, but for hidden ones and those in ``skipped``.

    A sub-folder that cannot be listed is yielded itself, so that reading it reports the cause.
    """
    seen = {skipped.resolve()} if skipped else set()

    def walk(directory: Path) -> Iterator[Path]:
        seen.add(directory.resolve())  # links may form a loop
        try:
            entries = [directory / name for name in sorted(os.listdir(directory)) if name[0] != "."]
        except OSError:
            yield directory
            return
        # Real folders go before links, which may lead to the same place.
        for entry in sorted(entries, key=Path.is_symlink):
            if entry.is_dir():
                if entry.resolve() not in seen:
                    yield from walk(entry)
            else:
                yield entry

    return walk(folder)


def has_mark(path: Path) -> bool:
    """Whether this is a PNG that we wrote, or that was made from one."""
    if path.suffix.lower() != ".png":
        return False
    try:
        with path.open("rb") as file:
            return MARK in file.read(80)
    except OSError:
        return False


def without_outputs(paths: Iterable[Path], folder: Path) -> list[Path]:
    """A folder's files without our earlier outputs, unless it has no other pictures."""
    marked = {path: has_mark(path) for path in paths}
    outputs = [path.relative_to(folder) for path in marked if marked[path]]
    others = [path for path in marked if not marked[path]]
    if not outputs or not any(path.suffix.lower() in PICTURES for path in others):
        return list(marked)
    report(f"{folder}: passed over {first_few(outputs)}, which torchacos wrote")
    return others
