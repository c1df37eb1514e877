"""The files of a model, from a folder or from the model hub."""

from contextlib import suppress
from os import PathLike
from pathlib import Path

# The commits that the shipped weights were fitted on.
PINNED = {"facebook/dinov2-small": "ed25f3a31f01632728cabb09d1542f84ab7b0056"}


def newest_revision(source: str | PathLike[str], name: str, revision: str | None) -> str | None:
    """The commit at which the hub now has this file, or ``revision`` if the hub does not say."""
    if not Path(source).expanduser().is_dir():
        import huggingface_hub

        with suppress(Exception):  # `model_file` then takes a cached one, or names the failure
            path = huggingface_hub.hf_hub_download(str(source), name, revision=revision)
            return Path(path).parent.name
    return revision


def model_file(source: str | PathLike[str], name: str, revision: str | None = None) -> Path:
    """A cached file is taken without asking the hub. Any failure is an ``OSError``."""
    folder = Path(source).expanduser()
    if folder.is_dir():
        if not (folder / name).is_file():
            raise FileNotFoundError(f"{folder} has no {name}")
        return folder / name
    import huggingface_hub

    revision = revision or PINNED.get(str(source))
    try:
        cached = huggingface_hub.try_to_load_from_cache(str(source), name, revision=revision)
        if isinstance(cached, str):
            return Path(cached)
        return Path(huggingface_hub.hf_hub_download(str(source), name, revision=revision))
    except Exception as error:  # the hub's client and its HTTP library raise many kinds
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise OSError(f"{source} is no folder, and the hub gave no {name}: {reason}") from error
