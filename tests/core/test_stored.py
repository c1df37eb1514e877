"""The two promises: stored files keep opening, and public names keep their signatures."""

import inspect
import os
import pickle
import pickletools
import re
import sys
from importlib import import_module
from pathlib import Path
from types import FunctionType

import numpy as np
import pytest
import torch
import transformers
from lightning.pytorch import LightningModule

import torchacos
from torchacos import SACOS, functional, parts, sklearn, training, vision
from torchacos._cli import _parser, main
from torchacos.training import MatrixTask, SaliencyTask
from torchacos.vision import Saliency

from .stored_models import MODULES, NEW_MODULES, PRESETS, outputs

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIRST = FIXTURES / "format-1"
FORMATS = sorted(FIXTURES.glob("format-*"))
# At these tiny sizes an outlier can join the subspace, as it did when the outputs were stored.
pytestmark = pytest.mark.filterwarnings("ignore::torchacos.DataWarning")
every_format = pytest.mark.parametrize("folder", FORMATS, ids=lambda at: at.name)


def assert_as_stored(module, folder, name):
    expected = torch.load(folder / "outputs.pt", weights_only=True)[name]
    torch.testing.assert_close(outputs(module), expected, atol=3e-3, rtol=3e-3)


@every_format
@pytest.mark.parametrize("name", MODULES)
def test_a_state_dict_restores_the_outputs_under_another_seed(folder, name):
    module = MODULES[name](99)
    module.load_state_dict(torch.load(folder / "state_dicts.pt", weights_only=True)[name])
    assert_as_stored(module, folder, name)


@every_format
def test_checkpoints_restore_the_outputs(folder):
    assert_as_stored(
        MatrixTask.load_from_checkpoint(folder / "matrix.ckpt").model, folder, "matrix"
    )
    path = folder / "saliency.ckpt"
    for model in (SaliencyTask.load_from_checkpoint(path).model, Saliency.from_checkpoint(path)):
        assert_as_stored(model, folder, "saliency")


@every_format
@pytest.mark.parametrize("name", PRESETS)
def test_presets_keep_their_meaning_or_take_it_from_a_state_dict(folder, name):
    model = Saliency.from_preset(name)
    if folder == FIRST and name in ("objects", "defects"):
        # The first release's state: its seed as an integer, and no entry for what came later.
        state = first_models()[name].state_dict()
        state |= {key: torch.tensor([1, 0]) for key in state if key.endswith("_extra_state")}
        model.load_state_dict(state)
    elif name == "objects":  # whose weights are newer than format 2
        released = torch.load(FIXTURES / "release-0.2.0" / "models.pt", weights_only=False)
        model.load_state_dict(released["states"][name])
    assert_as_stored(model, folder, name)
    again, newest = Saliency.from_preset(name), Saliency.from_preset(name)
    again.load_state_dict(model.state_dict())
    assert_as_stored(again, folder, name)
    again.load_state_dict(newest.state_dict())
    torch.testing.assert_close(outputs(again), outputs(newest))


def private_paths(value):
    operations = pickletools.genops(pickle.dumps(value, 2))
    modules = {name.split()[0] for code, name, _ in operations if code.name == "GLOBAL"}
    return {name for name in modules if name.startswith("torchacos") and "._" in name}


def first_models():
    return torch.load(FIRST / "models.pt", weights_only=False)


def test_whole_pickled_models_give_their_outputs_and_then_name_public_paths_only():
    models = first_models()
    results = models.pop("results")
    for name, model in models.items():
        assert_as_stored(getattr(model, "model", model), FIRST, name)
    own, matrix, close = results["own"], results["planted"].matrix, {"atol": 3e-3, "rtol": 3e-3}
    torch.testing.assert_close(own(matrix).scores, results["detection"].scores, **close)
    own.load_state_dict(results["own state"])
    torch.testing.assert_close(own(matrix).scores, results["detection"].scores, **close)
    new = (
        [build(0) for build in NEW_MODULES.values()],
        [Saliency.from_preset(name) for name in PRESETS],
    )
    assert private_paths((models, results, new, vision.Foreground())) == set()
    assert_as_stored(pickle.loads(pickle.dumps(models))["defects"], FIRST, "defects")


@pytest.mark.parametrize("name", ["objects", "defects", "numpy-settings"])
def test_checkpoints_of_the_first_release_give_their_old_outputs(name):
    path, kind = FIRST / f"{name}.ckpt", MatrixTask if name == "numpy-settings" else SaliencyTask
    expected = torch.load(FIRST / "more-outputs.pt", weights_only=True)[name]
    models = [kind.load_from_checkpoint(path).model]
    for model in models + ([Saliency.from_checkpoint(path)] if kind is SaliencyTask else []):
        torch.testing.assert_close(outputs(model), expected, atol=3e-3, rtol=3e-3)


def test_a_numpy_scalar_cannot_carry_an_object(tmp_path):
    class Disguised:
        def __reduce__(self):
            return np.float64(0).__reduce__()[0], (
                np.dtype("O"),
                pickle.dumps(MakesAFolder(tmp_path / "made")),
            )

    torch.save(changed(extra=Disguised()), tmp_path / "bad.ckpt")
    with pytest.raises(ValueError, match="plain values"):
        Saliency.from_checkpoint(tmp_path / "bad.ckpt")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("name", NEW_MODULES)
def test_the_newer_modules_restore_their_outputs(name):
    module = NEW_MODULES[name](99)
    module.load_state_dict(torch.load(FORMATS[1] / "state_dicts.pt", weights_only=True)[name])
    assert_as_stored(module, FORMATS[1], name)


@pytest.mark.parametrize("name", [*MODULES, *NEW_MODULES])
def test_averages_over_a_whole_state_dict_keep_the_model(name):
    module, average, soup = (
        (MODULES | NEW_MODULES)[name](seed) for seed in (2**31 + 5, 2**31 + 5, 0)
    )
    for _ in range(50):
        for kept, new in zip(
            average.state_dict().values(), module.state_dict().values(), strict=True
        ):
            kept.copy_(0.9999 * kept + (1 - 0.9999) * new)
    soup.load_state_dict(
        {key: torch.stack([value] * 3).mean(0) for key, value in module.state_dict().items()}
    )
    for other in (average, soup):
        torch.testing.assert_close(outputs(other), outputs(module), atol=3e-3, rtol=3e-3)


def test_a_soup_of_models_with_other_seeds_is_refused():
    first, second = (SACOS(12, 6, seed=seed).state_dict() for seed in (1, 2))
    with pytest.raises(ValueError, match="same seed"):
        SACOS(12, 6).load_state_dict({key: (first[key] + second[key]) / 2 for key in first})


@every_format
def test_a_stored_config_still_trains(folder, tmp_path):
    flags = f"--config={folder}/config.yaml", f"--ckpt_path={folder}/matrix.ckpt"
    assert main(["fit", *flags, f"--trainer.default_root_dir={tmp_path}"]) == 0
    assert [path.name for path in tmp_path.rglob("*.ckpt")] == ["epoch=1-step=4.ckpt"]


def test_the_second_releases_pickles_give_their_outputs():
    stored = torch.load(FIXTURES / "format-2/models.pt", weights_only=False)
    close = {"atol": 3e-3, "rtol": 3e-3}
    for name, module in stored["modules"].items():
        torch.testing.assert_close(outputs(module), stored["outputs"][name], **close)
    loaded, again = vision.Foreground(), vision.Foreground()
    loaded.load_state_dict(stored["foreground state"])
    again.load_state_dict(loaded.state_dict())
    for model in (stored["foreground"], loaded, again, pickle.loads(pickle.dumps(loaded))):
        torch.testing.assert_close(model(stored["frames"]), stored["maps"], **close)
    fresh = vision.Foreground(seed=3).fit(stored["frames"])
    again.load_state_dict(fresh.state_dict())
    for model in (again, loaded.fit(stored["frames"])):
        torch.testing.assert_close(model(stored["frames"]), fresh(stored["frames"]))
    for name, estimator in stored["estimators"].items():
        methods = estimator.score_samples, estimator.predict, estimator.explain
        for method, answer in zip(methods, stored["answers"][name], strict=True):
            np.testing.assert_allclose(method(stored["rows"]), answer, **close)


def test_a_pickled_backbone_of_the_first_release_loses_its_hooks(monkeypatch, tmp_path):
    """Those were functions of a private module."""
    old = import_module("torchacos.vision._deep")
    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "patch_size": 2}
    transformers.Dinov2Model(transformers.Dinov2Config(**sizes)).save_pretrained(tmp_path)
    features = vision.features.DeepFeatures(tmp_path).eval()
    with monkeypatch.context() as patch:
        for name, register in (
            ("_drop_network", features.register_state_dict_post_hook),
            ("_keep_network", features.register_load_state_dict_pre_hook),
        ):
            hook = FunctionType((lambda *_: None).__code__, {"__name__": old.__name__})
            hook.__qualname__ = name
            patch.setattr(old, name, hook)
            register(hook)
        content = pickle.dumps(features)
    assert b"_keep_network" in content
    loaded = pickle.loads(content)
    images = torch.rand(1, 3, 30, 40)
    torch.testing.assert_close(loaded(images), features(images))
    assert private_paths(loaded) == set()


def test_what_old_models_have_become_is_pickled_under_public_paths():
    stored = torch.load(FIXTURES / "format-2/models.pt", weights_only=False)
    assert private_paths(stored) == set()


@pytest.mark.parametrize(
    ("module", "name", "home"),
    [
        ("torchacos.sklearn._input", "Encoder", sklearn),
        ("torchacos._compat.estimators", "MahalanobisScorer", sklearn),
        ("torchacos._compat.foreground", "FormatTwoJudge", vision),
    ],
)
def test_the_private_paths_of_the_second_release_still_lead_to_their_classes(module, name, home):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()) is getattr(home, name)


def test_a_newer_state_dict_is_refused_before_anything_changes():
    module, state = SACOS(12, 6), SACOS(12, 6, seed=1).state_dict()
    state["_extra_state"][0] = 3
    with pytest.raises(ValueError, match="upgrade torchacos"):
        module.load_state_dict(state)
    torch.testing.assert_close(module.state_dict(), SACOS(12, 6).state_dict())


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def changed(**header):
    checkpoint = torch.load(FIRST / "saliency.ckpt", weights_only=True)
    checkpoint["torchacos"] |= header
    return checkpoint


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda _: b"", "truncated"),
        (lambda _: (FIRST / "saliency.ckpt").read_bytes()[:3000], "truncated"),
        (lambda _: torch.nn.Linear(2, 2).state_dict(), "not a torchacos checkpoint"),
        (lambda _: torch.zeros(3), "not a torchacos checkpoint"),
        (lambda _: (FIRST / "matrix.ckpt").read_bytes(), "is of MatrixTask|square patches"),
        (lambda _: changed(format=3), "upgrade torchacos"),
        (lambda _: changed(settings=None), "built in code"),
        (lambda _: changed(settings={"model": "this", "learn": []}), "preset must be"),
        (lambda _: changed(settings={"model": "paper", "learn": []}), "do not fit"),
        (lambda folder: changed(extra=MakesAFolder(folder / "made")), "plain values"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error_and_runs_nothing(tmp_path, content, message):
    stored, path = content(tmp_path), tmp_path / "bad.ckpt"
    path.write_bytes(stored) if isinstance(stored, bytes) else torch.save(stored, path)
    for load in (Saliency.from_checkpoint, SaliencyTask.load_from_checkpoint):
        with pytest.raises(ValueError, match=message):
            load(path)
    assert not (tmp_path / "made").exists()


def test_classes_that_a_checkpoint_names_are_not_imported(tmp_path, monkeypatch):
    (tmp_path / "named_by_file.py").write_text("class Model: ...")
    monkeypatch.syspath_prepend(tmp_path)
    checkpoint, name = torch.load(FIRST / "matrix.ckpt", weights_only=True), "named_by_file.Model"
    checkpoint["hyper_parameters"] = {"_instantiator": name, "_class_path": name}
    torch.save(checkpoint, path := tmp_path / "named.ckpt")
    MatrixTask.load_from_checkpoint(path)
    flags = f"--config={FIRST}/config.yaml", f"--trainer.default_root_dir={tmp_path}"
    assert main(["fit", *flags, f"--ckpt_path={path}"]) == 0
    assert "named_by_file" not in sys.modules


def public_surface():
    """One line for each public callable and command, with its arguments and their defaults."""

    def line(name, function):
        signature = inspect.signature(function)
        bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
        return f"{name}{inspect.Signature(bare)}"

    for package in (torchacos, vision, training, sklearn, parts, vision.features, functional):
        for name in sorted(package.__all__):
            value, name = getattr(package, name), f"{package.__name__}.{name}"
            yield name if name.endswith("Warning") else line(name, value)
            for member, method in inspect.getmembers(value, inspect.isroutine):
                ours = (getattr(method, "__module__", None) or "").startswith("torchacos")
                hook = hasattr(LightningModule, member) and member not in (
                    "forward",
                    "load_from_checkpoint",
                )
                if ours and not hook and not member.startswith("_"):
                    yield line(f"{name}.{member}", method)
    for name, command in _parser()._subparsers._group_actions[0].choices.items():
        flags = (flag for action in command._actions for flag in action.option_strings)
        yield " ".join(["torchacos", name, *flags])


def test_public_names_and_signatures_are_pinned():
    assert not [line for line in public_surface() if re.search(r" at 0x| from '", line)]
    assert list(public_surface()) == (FIXTURES / "api.txt").read_text().splitlines()


@pytest.mark.parametrize("release", ["format-1", "format-2", "release-0.2.0", "release-0.3.0"])
def test_each_released_signature_has_only_grown(release):
    def words(line):
        line = re.sub(r"pixels=\d+", "pixels", line)  # which only changes what a new fit finds
        if line.startswith(("torchacos.training.MatrixTask(", "torchacos.training.SaliencyTask(")):
            # These defaults now follow from the model, and from what it learns.
            line = re.sub(r"(learn|loss|learning_rate)=(\(.*?\)|[^,]+)", r"\1", line)
        return [word for word in re.split(r"[\s,()]+", line) if word not in ("", "*")]

    now = [words(line) for line in public_surface()]
    for line in (FIXTURES / release / "api.txt").read_text().splitlines():
        old = words(line)
        assert any(
            new[0] == old[0] and [word for word in new if word in old] == old for new in now
        ), line
