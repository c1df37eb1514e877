"""ONNX, TorchScript, and devices that lack float64."""

import io

import onnx
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchacos import (
    ACOS,
    SACOS,
    CompressivePCP,
    OutlierPursuit,
    PrincipalComponentPursuit,
    planted_matrix,
)
from torchacos._cli import main
from torchacos.vision import Foreground, OutlierAttention, Saliency

from .scenes import walker, woven_scene

MATRICES = planted_matrix(12, 60, 2, 4, batch=5, noise=0.05).matrix
IMAGES = torch.stack([woven_scene(48, 64)[0].roll(9 * at, 2) for at in range(5)])
IMAGES = IMAGES + 0.05 * torch.rand(IMAGES.shape, generator=torch.Generator().manual_seed(0))


def attention(**options):
    layer = OutlierAttention(12, 6, iterations=1, **options)
    for weights in layer.parameters():
        weights.data += 0.2 * torch.randn_like(weights)
    return layer


CASES = {
    "sacos": (lambda: SACOS(12, 3, iterations=1, columns=40, energy=0.7), MATRICES),
    "acos": (
        lambda: ACOS(12, 6, 30, iterations=1, ista_iterations=3, ridge=0.01, center=True),
        MATRICES,
    ),
    "scorer": (lambda: SACOS(12, 6, scale=True, ridge=0.01).fit(MATRICES[0]), MATRICES),
    "tokens": (lambda: attention(residual=True, prefix_tokens=1), MATRICES.mT),
    "attention": (attention, MATRICES.view(5, 12, 6, 10)),
    **{
        name: (lambda name=name: Saliency.from_preset(name), IMAGES)
        for name in ("objects", "defects")
    },
    "paper": (lambda: Saliency.from_preset("paper", iterations=2, sketch_size=4), IMAGES),
}


def output(result):
    return getattr(result, "scores", result)


def assert_near(found, expected, share=5e-3):
    torch.testing.assert_close(
        found, expected.detach(), atol=share * expected.abs().max().item(), rtol=0
    )


@pytest.mark.parametrize("name", ["sacos", "acos", "scorer", "tokens"])
def test_onnx_runtime_matches_on_another_batch(name):
    module, inputs = CASES[name][0]().eval(), CASES[name][1].contiguous()
    shapes = ({0: torch.export.Dim.DYNAMIC},)
    graph = torch.onnx.export(
        module, (inputs[:2],), input_names=["x"], dynamic_shapes=shapes, verbose=False
    ).model_proto
    assert {node.domain for node in graph.graph.node} == {""}
    session = onnxruntime.InferenceSession(graph.SerializeToString())
    for batch in (inputs[2:], inputs[4:]):
        assert_near(
            torch.from_numpy(session.run(None, {"x": batch.numpy()})[0]), output(module(batch))
        )


def test_the_command_exports_checks_and_replaces_only_its_own(tmp_path, capsys):
    (path := tmp_path / "model.onnx").write_text("the user's")
    flags = ["export", "--out", str(path), "--size", "48", "64"]
    assert main(flags) == main([*flags, "--overwrite", "--preset", "paper"]) == 1
    assert "--iterations" in capsys.readouterr().err
    assert path.read_text() == "the user's"
    assert main([*flags, "--overwrite"]) == 0
    assert onnx.load(path).producer_name == "torchacos"
    (maps,) = onnxruntime.InferenceSession(path).run(None, {"images": IMAGES.numpy()})
    assert_near(torch.from_numpy(maps), Saliency.from_preset()(IMAGES), 0.02)


class Scores(nn.Sequential):
    def forward(self, inputs):
        return output(self[0](inputs))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", r"ignore:.*torch\.jit.*deprecated")
@pytest.mark.parametrize("name", CASES)
def test_a_trace_saves_and_serves_another_batch(name):
    module, inputs = Scores(CASES[name][0]()).eval(), CASES[name][1]
    torch.jit.save(torch.jit.trace(module, inputs[:2], check_trace=False), stored := io.BytesIO())
    assert_near(torch.jit.load(io.BytesIO(stored.getvalue()))(inputs[2:]), module(inputs[2:]))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", r"ignore:.*torch\.jit.*deprecated")
@pytest.mark.parametrize("export", [torch.jit.trace, torch.export.export, torch.onnx.export])
def test_solving_to_a_tolerance_cannot_be_exported_and_says_why(export):
    with pytest.raises(Exception, match="iterations=10"):
        export(Scores(SACOS(12, 6)).eval(), (MATRICES,))


class LikeApples(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if any(
            part in function.__name__
            for part in (
                "eigh",
                "svd",
                "linalg_qr",
                "linalg_inv",
                "linalg_solve",
                "kthvalue",
                "nanmedian",
            )
        ):
            raise NotImplementedError(function)
        result = function(*args, **(kwargs or {}))
        if any(getattr(part, "dtype", None) == torch.float64 for part in tree_leaves(result)):
            raise TypeError(f"{function} gave float64")
        return result


FURTHER = {
    "to tolerance": (lambda: SACOS(12, 6, lam=0.6, columns=50), MATRICES),
    "pursuit": (lambda: OutlierPursuit(tolerance=1e-3), MATRICES),
    "pcp": (lambda: PrincipalComponentPursuit(iterations=8, columns=40), MATRICES),
    "compressive": (lambda: CompressivePCP(12, 6, 0.8, iterations=8), MATRICES),
    "video": (lambda: Foreground().fit(walker(12, 48, 64)[0]), walker(12, 48, 64)[0]),
}


@pytest.mark.filterwarnings("ignore::torchacos.DataWarning")
@pytest.mark.filterwarnings("ignore:the gradient of .* needs float64")
@pytest.mark.parametrize("name", CASES | FURTHER)
def test_without_float64_results_are_near_and_gradients_finite(name):
    build, inputs = (CASES | FURTHER)[name]
    with torch.random.fork_rng():
        expected = output(build()(inputs))
    with LikeApples():
        found = output(build()(inputs := inputs.clone().requires_grad_()))
        found.sum().backward()
    assert_near(found.detach(), expected, 0.05 if name == "video" else 0.02)
    assert inputs.grad.isfinite().all()
