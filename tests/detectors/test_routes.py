"""There is one way through a detector, whoever calls it and whatever has been replaced."""

import pytest
import torch

from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix
from torchacos.vision import LowRankFilter, OutlierAttention, Saliency

MATRIX = planted_matrix(30, 200, 3, 8, batch=2, noise=0.05).matrix
DETECTORS = {
    "fused": lambda: SACOS(30, 10, energy=0.9),
    "sacos": lambda: SACOS(30, 10, iterations=5, ridge=0.01),
    "acos": lambda: ACOS(30, 10, 80, iterations=5, ridge=0.01),
}
every_detector = pytest.mark.parametrize("build", DETECTORS.values(), ids=DETECTORS)
IMAGE = torch.rand(3, 60, 80, generator=torch.Generator().manual_seed(0))
USERS = {
    "objects": (lambda: Saliency.from_preset("objects"), IMAGE),
    "paper": (lambda: Saliency.from_preset("paper", sketch_size=5), IMAGE),
    "paper-acos": (lambda: Saliency.from_preset("paper-acos", sketch_size=5), IMAGE),
    "a list": (lambda: Saliency.from_preset("paper", iterations=3), [IMAGE, IMAGE[:, :40]]),
    "attention": (lambda: OutlierAttention(30), MATRIX.mT),
    "filter": (lambda: LowRankFilter(30, rank=3), MATRIX.mT),
}


@pytest.mark.parametrize(("build", "given"), USERS.values(), ids=USERS)
def test_a_hook_on_the_detector_sees_its_scores_and_can_change_them(build, given):
    def reverse(detector, arguments, result):
        return result._replace(scores=result.scores.flip(-1))

    def first_scores():
        return model.scores(given)[0]

    model = build()
    before = first_scores()
    model.detector.register_forward_hook(reverse)
    assert (first_scores() - before).abs().max() > 1e-3 * before.abs().max()


@every_detector
@pytest.mark.parametrize("sketched", [False, True])
@pytest.mark.parametrize("scores_only", [False, True])
def test_leaving_out_steps_that_have_nothing_to_do_changes_no_score(build, sketched, scores_only):
    detector = build()
    expected = detector(MATRIX).scores
    given = detector.sketch @ MATRIX if sketched else MATRIX
    scores = detector(given, sketched=sketched, scores_only=scores_only).scores
    torch.testing.assert_close(scores, expected, atol=2e-3 * expected.max(), rtol=0)


def test_padding_takes_no_part_in_the_scores_or_the_flags():
    detector = SACOS(30, 10, columns=60)
    padded = torch.cat([MATRIX, 50 * torch.randn(2, 30, 100)], 2)
    result = detector(padded, valid=torch.arange(300) < 200)
    planted = planted_matrix(30, 200, 3, 8, batch=2, noise=0.05).outliers
    assert not result.scores[:, 200:].any()
    assert not result.outliers[:, 200:].any()
    assert result.outliers[:, :200][planted].all()
    assert result.rank.tolist() == [3, 3]


def test_each_matrix_of_a_batch_may_have_its_own_sample():
    detector = DETECTORS["sacos"]()
    columns = torch.stack([torch.arange(50), torch.arange(100, 150)])
    alone = [
        detector(*pair[:1], columns=pair[1]).scores for pair in zip(MATRIX, columns, strict=True)
    ]
    torch.testing.assert_close(detector(MATRIX, columns=columns).scores, torch.stack(alone))


class Strict(OutlierPursuit):
    def default_lam(self, rows, columns):
        return 0.7 * super().default_lam(rows, columns)


REPLACEMENTS = {
    "a subclass of the pursuit": lambda it: setattr(it, "pursuit", Strict(tolerance=1e-3)),
    "a method of the pursuit": lambda it: setattr(
        it.pursuit, "default_lam", lambda _, n: 0.35 + 0 * n
    ),
    "a method of the detector": lambda it: setattr(
        it, "learn_subspace", lambda sample, _: SACOS.learn_subspace(it, 2 * sample)
    ),
    "the sampler": lambda it: setattr(it, "sampler", lambda *_: torch.arange(90)),
}


@pytest.mark.parametrize("replace", REPLACEMENTS.values(), ids=REPLACEMENTS)
def test_the_fused_kernel_ignores_no_replaced_part(replace, monkeypatch):
    detector = DETECTORS["fused"]()
    before = detector(MATRIX).objective
    replace(detector)
    objective = detector(MATRIX).objective
    monkeypatch.setenv("TORCHACOS_KERNELS", "off")
    torch.testing.assert_close(objective, detector(MATRIX).objective, atol=0, rtol=2e-3)
    assert not torch.allclose(objective, before, rtol=0.02)


def test_a_subclass_with_the_old_signature_still_measures():
    class Doubling(SACOS):
        def forward(self, matrix):
            return super().forward(2 * matrix)

    plain = DETECTORS["sacos"]()
    sketch = plain.sketch @ MATRIX
    own = Doubling(30, 10, iterations=5, ridge=0.01)
    torch.testing.assert_close(own.measure(sketch).scores, plain.measure(sketch).scores)


def test_a_fitted_scorer_has_second_derivatives():
    scorer = SACOS(30, 10).fit(MATRIX[0].double())
    columns = MATRIX[1, :, :3].double().requires_grad_()
    assert torch.autograd.gradgradcheck(lambda given: scorer(given).scores, columns)
