"""Reading YAML configs as editors really save them."""

import codecs
from collections.abc import Sequence
from pathlib import Path

import yaml


def _check_keys(node: yaml.Node | None, path: Path) -> None:
    """YAML readers let the last of two equal keys win, which silently drops a setting."""
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_keys(item, path)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if str(key.value) in seen:
                line = key.start_mark.line + 1
                raise ValueError(
                    f"{path}, line {line}: found the key {key.value!r} twice: keep one"
                )
            seen.add(str(key.value))
            _check_keys(value, path)


def read_config(path: Path) -> str:
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
        root = yaml.compose(text, yaml.SafeLoader)
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text: save it as UTF-8") from None
    except yaml.YAMLError as error:
        detail = " ".join(str(error).replace('"<unicode string>", ', "").split())
        raise ValueError(f"{path} is not valid YAML: {detail}") from None
    if not isinstance(root, yaml.MappingNode):
        raise ValueError(f"{path} holds no settings: expected the keys model, data and trainer")
    _check_keys(root, path)
    return text


def inline_configs(arguments: Sequence[str]) -> list[str]:
    """Replace each config's path by its checked text, which LightningCLI accepts too."""
    result: list[str] = []
    for argument in arguments:
        if argument.startswith("--config="):
            result += ["--config", read_config(Path(argument.removeprefix("--config=")))]
        else:
            is_config = result[-1:] in (["--config"], ["-c"])
            result.append(read_config(Path(argument)) if is_config else argument)
    return result
