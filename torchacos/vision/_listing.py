"""Finding the image files in a folder."""

import os
from collections.abc import Iterator
from pathlib import Path

_READABLE = ".jpg .jpeg .jpe .jfif .png .apng .tif .tiff .bmp .webp .gif .pgm .ppm .pbm .pnm"
# Pictures too, so they are listed and then refused by name, not passed over as stray files.
_UNREADABLE = ".heic .heif .avif .jxl .jp2 .svg .psd .exr .tga .dng .cr2 .cr3 .nef .arw"
_SUFFIXES = frozenset(f"{_READABLE} {_UNREADABLE}".split())


def list_images(folder: Path, skipped: Path | None = None) -> Iterator[Path]:
    """The pictures under ``folder`` in a fixed order, but for hidden ones and those in ``skipped``.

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
            elif entry.suffix.lower() in _SUFFIXES:
                yield entry

    return walk(folder)
