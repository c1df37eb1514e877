"""The manual's code runs, its commands parse, and its links lead somewhere."""

import ast
import doctest
import re
import shlex
from pathlib import Path

import pytest
import torch

from torchacos._cli import _LIGHTNING_COMMANDS, _parser, main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "experiments/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, mask_folder, monkeypatch):
    monkeypatch.chdir(mask_folder.parent)  # so that the examples find a folder "data"
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_named_files_exist(page):
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["torchacos"] and words[1] not in _LIGHTNING_COMMANDS:
            _parser().parse_args(words[1:])
    text = page.read_text(encoding="utf-8")
    paths = [page.parent / link for link in re.findall(r"\]\((?!http)([^)#]+)", text)]
    paths += [ROOT / name for name in re.findall(r"configs/[a-z/-]+\.yaml", text)]
    paths += [
        ROOT / f"{name.replace('.', '/')}.py"
        for name in re.findall(r"-m (experiments[a-z_.]+)", text)
    ]
    assert [path for path in paths if not path.exists()] == []


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_to_sections_lead_to_headings(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#([^)]+)\)", page.read_text(encoding="utf-8"))
    targets = [(page.parent / name if name else page, anchor) for name, anchor in links]
    assert [(path.name, anchor) for path, anchor in targets if anchor not in anchors(path)] == []


def examples(path):
    """Read from the source, since doctest passes over a class that names another module."""
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    texts = (
        ast.get_docstring(node)
        for node in nodes
        if isinstance(node, ast.ClassDef | ast.FunctionDef)
    )
    return [text for text in texts if text and ">>>" in text]


@pytest.mark.parametrize(
    "path", [p for p in sorted(ROOT.glob("torchacos/**/*.py")) if examples(p)], ids=lambda p: p.stem
)
def test_docstring_examples_run_when_pasted(path):
    for text in examples(path):
        test = doctest.DocTestParser().get_doctest(text, {}, path.stem, str(path), 0)
        assert doctest.DocTestRunner(verbose=False).run(test).failed == 0


def test_the_config_in_unrolling_trains_its_network(mask_folder, monkeypatch):
    page = ROOT / "docs/unrolling.md"
    monkeypatch.chdir(mask_folder.parent)
    monkeypatch.syspath_prepend(mask_folder.parent)
    Path("targets.py").write_text("\n".join(blocks(page, "python")[:2]), encoding="utf-8")
    Path("targets.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    small = "--data.train=data", "--data.size=[32, 48]", "--trainer.max_epochs=1"
    assert main(["fit", "--config=targets.yaml", *small]) == 0
    state = torch.load(next(Path().rglob("*.ckpt")))["state_dict"]
    assert state["model.pursuit.prox.blur.weight"].any()
