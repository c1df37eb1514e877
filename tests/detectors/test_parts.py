"""A detector's parts are submodules that it calls, whichever route the call takes."""

import inspect
import pickle

import pytest
import torch

import torchacos
from torchacos import ACOS, SACOS, OutlierPursuit, RankWarning, planted_matrix, vision
from torchacos._kernels.cpu import native

PLANTED = planted_matrix(40, 400, 3, 8, batch=2, noise=0.01)
DETECTORS = {
    "sacos": lambda **options: SACOS(40, 12, **options),
    "acos": lambda **options: ACOS(40, 12, 150, **options),
}
ROUTES = {
    "forward": lambda detector: detector(PLANTED.matrix),
    "stream": lambda detector: detector.stream(
        PLANTED.matrix[0], chunk_columns=100, progress=False
    ),
    "fit": lambda detector: detector.fit(PLANTED.matrix[0]),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("part", ["sampler", "pursuit", "learner"])
@pytest.mark.parametrize("kind", DETECTORS)
def test_hooks_on_a_part_fire(kind, part, route):
    detector, calls = DETECTORS[kind](), []
    detector.get_submodule(part).register_forward_hook(lambda *_: calls.append(part))
    ROUTES[route](detector)
    assert calls


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("part", ["sampler", "learner"])
@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("is_assigned", [False, True])
def test_a_plain_function_serves_as_a_part(kind, part, route, is_assigned):
    usual, calls = DETECTORS[kind](), []

    def function(*arguments):
        calls.append(part)
        return getattr(usual, part)(*arguments)

    detector = DETECTORS[kind](**{} if is_assigned else {part: function})
    if is_assigned:
        setattr(detector, part, function)
    found, expected = ROUTES[route](detector), ROUTES[route](usual)
    if route == "fit":
        found, expected = found(PLANTED.matrix[0]), expected(PLANTED.matrix[0])
    assert calls and (found.outliers != expected.outliers).float().mean() < 0.01
    assert (found.scores - expected.scores).norm() < 0.01 * expected.scores.norm()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", DETECTORS)
def test_a_plain_function_serves_as_the_cutoff(kind, route):
    def fourth_highest(scores, exact):
        return 1.001 * scores.nan_to_num(0).topk(4).values[..., -1:]

    found = ROUTES[route](DETECTORS[kind](cutoff=fourth_highest))
    found = found(PLANTED.matrix[0]) if route == "fit" else found
    assert (found.outliers.sum(-1) == 3).all()


@pytest.mark.parametrize("kind", DETECTORS)
def test_a_pursuit_of_the_users_is_called_and_gives_the_classic_result(kind):
    class Counted(OutlierPursuit):
        calls = 0

        def forward(self, *arguments, **options):
            self.calls += 1
            return super().forward(*arguments, **options)

    pursuit = Counted(iterations=8)
    found = DETECTORS[kind](pursuit=pursuit)(PLANTED.matrix)
    classic = DETECTORS[kind](iterations=8)(PLANTED.matrix)
    assert pursuit.calls == 1
    torch.testing.assert_close(found.scores, classic.scores, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "kind", [SACOS, ACOS, torchacos.PrincipalComponentPursuit, vision.Saliency]
)
def test_a_public_class_shows_its_source_and_pickles_by_its_public_path(kind):
    assert f"class {kind.__name__}" in inspect.getsource(kind)
    assert b"._" not in pickle.dumps(kind)


@pytest.mark.skipif(native.library().run is None, reason="the kernels were not built")
@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"ridge": 1e-3}, {"energy": 0.95}])
def test_the_one_kernel_gives_what_the_separate_steps_give(options):
    matrix = planted_matrix(40, 400, 3, 8, batch=4, noise=0.02).matrix
    matrix[1] = planted_matrix(40, 400, 3, 8).matrix
    matrix[2, :, 300:] = 0
    fused, watched = SACOS(40, 12, **options), SACOS(40, 12, **options)
    watched.learner.register_forward_hook(lambda *_: None)
    found, expected = fused(matrix), watched(matrix)
    assert found.rank.equal(expected.rank)
    assert (found.outliers != expected.outliers).sum() <= 1
    assert (found.scores - expected.scores).norm() < 0.01 * expected.scores.norm()


def test_a_warning_names_the_sample_by_its_place_in_the_whole_batch():
    matrix = planted_matrix(40, 400, 3, 8, batch=4, noise=0.01).matrix
    matrix[2] = torch.randn(40, 400)
    with pytest.warns(RankWarning, match="sample 2"):
        SACOS(40, 12, lam=0.7)(matrix)
