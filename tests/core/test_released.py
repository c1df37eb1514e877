"""What each release stored opens whole, and gives the answers that it gave then."""

import functools
import pickle
from pathlib import Path

import pytest
import torch

from torchacos.training import MatrixTask, SaliencyTask
from torchacos.vision import Inspector, Saliency

from .released_models import LATER_MODULES, answers, empty_modules

RELEASES = sorted(Path(__file__).parents[1].glob("fixtures/release-*"))
CHECKPOINTS = [path for release in RELEASES for path in sorted(release.glob("*.ckpt"))]
every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda at: at.name)
# At these tiny sizes an outlier can join the subspace, as it did when the answers were stored.
pytestmark = pytest.mark.filterwarnings("ignore::torchacos.DataWarning")


@functools.cache
def stored(release, name):
    return torch.load(release / f"{name}.pt", weights_only=False)


def assert_as_released(model, release, name):
    torch.testing.assert_close(
        answers(model),
        stored(release, "answers")[name],
        atol=3e-3,
        rtol=3e-3,
        msg=lambda text: f"{name}: {text}",
    )


@every_release
def test_pickled_models_give_their_answers_and_can_be_pickled_again(release):
    for name, model in stored(release, "models")["models"].items():
        assert_as_released(model, release, name)
        assert_as_released(pickle.loads(pickle.dumps(model)), release, name)


@every_release
def test_state_dicts_give_their_answers(release):
    modules, states = empty_modules(release), stored(release, "models")["states"]
    assert modules.keys() - states.keys() in (set(), LATER_MODULES.keys())
    for name, state in states.items():
        modules[name].load_state_dict(state)
        assert_as_released(modules[name], release, name)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda at: f"{at.parent.name}/{at.name}")
def test_checkpoints_give_their_answers(path, monkeypatch):
    monkeypatch.chdir(path.parent)  # where they name their backbone
    if torch.load(path)["torchacos"]["task"] == "MatrixTask":
        models = [MatrixTask.load_from_checkpoint(path).model]
    else:
        models = [SaliencyTask.load_from_checkpoint(path).model, Saliency.from_checkpoint(path)]
    for model in models:
        assert_as_released(model.eval(), path.parent, path.name)


@every_release
def test_a_saved_inspection_gives_its_maps(release):
    model = Inspector.from_checkpoint(release / "fit.pt", backbone=release / "backbone")
    assert_as_released(model, release, "fit.pt")
