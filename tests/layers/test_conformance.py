"""Every public module behaves as torch's own layers do."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torchvision.models.feature_extraction import create_feature_extractor

import torchacos
from torchacos import (
    ACOS,
    SACOS,
    CompressivePCP,
    OutlierPursuit,
    PrincipalComponentPursuit,
    planted_matrix,
    vision,
)
from torchacos.vision import LowRankFilter, OutlierAttention, Saliency

BOTH = "steps", "sketch"


def matrices(size):
    return (planted_matrix(12, 150 + 7 * size, 2, 4, batch=2, noise=0.05).matrix,)


def maps(size):
    return (matrices(50)[0][..., : (9 + size) * (14 + size)].unflatten(2, (9 + size, -1)).clone(),)


def images(size, count=2):
    generator = torch.Generator().manual_seed(size)
    return (torch.rand(count, 3, 40 + size, 48 + 2 * size, generator=generator),)


def inspector():
    model = vision.Inspector(nn.Conv2d(3, 8, 8, stride=4), pixels=40**2)
    return model.fit(images(0, 1)[0] + 0.02 * images(0, 8)[0])


# Those that a constructor makes whole. Each has a builder, and inputs of any size.
LAYERS = {
    "SACOS": (lambda: SACOS(12, 6, iterations=1, learn=BOTH, rank=2, seed=3), matrices),
    "SACOS by rows": (
        lambda: SACOS(12, 6, iterations=1, sketch="rows", columns=40, ridge=0.01),
        matrices,
    ),
    "ACOS": (
        lambda: ACOS(12, 6, 0.5, iterations=1, ista_iterations=2, learn=BOTH, rank=2),
        matrices,
    ),
    "CompressivePCP": (lambda: CompressivePCP(12, 6, 0.5, iterations=1, learn=BOTH), matrices),
    "OutlierPursuit": (lambda: OutlierPursuit(iterations=2, learn=["steps"]), matrices),
    "PrincipalComponentPursuit": (
        lambda: PrincipalComponentPursuit(iterations=2, learn=["steps"]),
        matrices,
    ),
    "OutlierAttention": (
        lambda: OutlierAttention(12, 6, iterations=1, residual=True, seed=3),
        maps,
    ),
    "LowRankFilter": (lambda: LowRankFilter(12, 6, rank=2, iterations=1, columns=64), maps),
}
# Those with shipped or fitted weights, and those with none.
MODELS = {
    "Saliency": (Saliency.from_preset, images),
    "EdgeAware": (vision.EdgeAware, lambda size: (images(0)[0][:, :1, :5, :6], *images(size))),
    "GreyPatches": (vision.GreyPatches, images),
    "ToPatchMatrix": (vision.ToPatchMatrix, images),
    "Scorer": (lambda: SACOS(12, 6, ridge=0.01).fit(matrices(0)[0][0]), matrices),
    "Cleaner": (lambda: PrincipalComponentPursuit(noise="auto").fit(matrices(0)[0][0]), matrices),
    "Foreground": (lambda: vision.Foreground().fit(images(0, 6)[0]), lambda _: images(0)),
    "Inspector": (inspector, lambda _: images(0)),
}
EVERY = LAYERS | MODELS
pytestmark = pytest.mark.filterwarnings("ignore::torchacos.DataWarning")


def output(result):
    return getattr(result, "low_rank", getattr(result, "scores", result))


def trained(name):
    module = EVERY[name][0]().eval()
    for weights in module.parameters():
        weights.data += 0.05 * torch.randn_like(weights)
    return module


def assert_alike(first, second, name, size=0):
    inputs = EVERY[name][1](size)
    expected = output(second(*inputs))
    torch.testing.assert_close(
        output(first(*inputs)), expected, rtol=0, atol=2e-3 * expected.abs().max().item()
    )


def test_every_public_module_is_listed():
    public = [getattr(home, name) for home in (torchacos, vision) for name in home.__all__]
    modules = {
        each.__name__ for each in public if isinstance(each, type) and issubclass(each, nn.Module)
    }
    assert modules <= EVERY.keys()


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("by_part", [False, True])
def test_built_on_meta_and_reset_it_is_as_new(name, by_part):
    with torch.device("meta"):
        module = LAYERS[name][0]()
    module.to_empty(device="cpu")
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data.fill_(torch.nan)
    for part in module.modules() if by_part else [module]:
        part.reset_parameters()
    new = LAYERS[name][0]()
    torch.testing.assert_close(dict(module.named_buffers()), dict(new.named_buffers()))
    torch.testing.assert_close(module.state_dict(), new.state_dict())


@pytest.mark.parametrize("name", [*LAYERS, "Saliency"])
def test_built_on_meta_it_takes_an_assigned_state(name):
    source = trained(name)
    with torch.device("meta"):
        module = EVERY[name][0]()
    module.load_state_dict(source.state_dict(), assign=True)
    assert_alike(module.to("cpu"), source, name)


@pytest.mark.parametrize("name", EVERY)
def test_it_copies_and_pickles(name):
    module = trained(name)
    assert_alike(copy.deepcopy(module), module, name)
    assert_alike(pickle.loads(pickle.dumps(module)), module, name)


@pytest.mark.parametrize("name", [name for name in EVERY if name != "EdgeAware"])
def test_it_is_a_node_for_feature_extraction(name):
    network = nn.Sequential(trained(name))
    extractor = create_feature_extractor(network, {"0": "features"})
    assert_alike(lambda *inputs: extractor(*inputs)["features"], network, name)


@pytest.mark.parametrize("name", [*LAYERS, "Scorer", "Cleaner"])
def test_one_compiled_graph_serves_many_sizes(name):
    graphs, module = [], trained(name)
    torch.compiler.reset()
    compiled = torch.compile(
        module, dynamic=True, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph
    )
    for size in range(10):
        assert_alike(compiled, module, name, size)
    assert len(graphs) <= 2


@pytest.mark.parametrize("name", ["Saliency", "GreyPatches"])
def test_models_of_images_compile_for_each_size(name):
    module = trained(name)
    torch.compiler.reset()
    compiled = torch.compile(module, dynamic=True, fullgraph=True, backend="eager")
    for size in range(2):
        assert_alike(compiled, module, name, size)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", r"ignore:.*torch\.jit.*deprecated")
@pytest.mark.parametrize("name", ["OutlierAttention", "LowRankFilter"])
def test_a_new_layers_trace_passes_torchs_own_check(name):
    network = nn.Sequential(nn.Conv2d(12, 12, 1), trained(name))
    traced = torch.jit.trace(network, maps(1))
    torch.jit.save(traced, stored := io.BytesIO())
    assert_alike(torch.jit.load(io.BytesIO(stored.getvalue())), network, name, 1)
