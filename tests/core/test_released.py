"""What release 0.2.0 stored opens whole, and gives the answers that it gave then."""

import pickle
from pathlib import Path

import pytest
import torch

from torchacos.training import MatrixTask, SaliencyTask
from torchacos.vision import Inspector, Saliency

from .released_models import answers, empty_modules

RELEASE = Path(__file__).parents[1] / "fixtures/release-0.2.0"
ANSWERS = torch.load(RELEASE / "answers.pt", weights_only=True)
# At these tiny sizes an outlier can join the subspace, as it did when the answers were stored.
pytestmark = pytest.mark.filterwarnings("ignore::torchacos.DataWarning")


@pytest.fixture(scope="module")
def stored():
    return torch.load(RELEASE / "models.pt", weights_only=False)


def assert_as_released(model, name):
    torch.testing.assert_close(
        answers(model), ANSWERS[name], atol=3e-3, rtol=3e-3, msg=lambda text: f"{name}: {text}"
    )


def test_pickled_models_give_their_answers_and_can_be_pickled_again(stored):
    for name, model in stored["models"].items():
        assert_as_released(model, name)
        assert_as_released(pickle.loads(pickle.dumps(model)), name)


def test_state_dicts_give_their_answers(stored):
    modules = empty_modules(RELEASE)
    assert modules.keys() == stored["states"].keys()
    for name, module in modules.items():
        module.load_state_dict(stored["states"][name])
        assert_as_released(module, name)


@pytest.mark.parametrize("name", ["pcp.ckpt", "sacos.ckpt"])
def test_matrix_checkpoints_give_their_answers(name):
    assert_as_released(MatrixTask.load_from_checkpoint(RELEASE / name).model, name)


def test_a_saliency_checkpoint_gives_its_maps():
    path = RELEASE / "defects.ckpt"
    assert_as_released(SaliencyTask.load_from_checkpoint(path).model, path.name)
    assert_as_released(Saliency.from_checkpoint(path), path.name)


def test_a_saved_inspection_gives_its_maps():
    model = Inspector.from_checkpoint(RELEASE / "fit.pt", backbone=RELEASE / "backbone")
    assert_as_released(model, "fit.pt")
