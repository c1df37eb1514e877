"""The CPU's kernels against plain torch, on hard input. check_native.sh runs these sanitized."""

import multiprocessing
import os
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from torchacos import SACOS, OutlierPursuit, PrincipalComponentPursuit, planted_matrix
from torchacos._cli import main
from torchacos._detectors.scores import distances, residuals
from torchacos._kernels import cpu
from torchacos._kernels.cpu import native
from torchacos._operators import images as _images
from torchacos._operators.linear import product
from torchacos._operators.spectral import decompose
from torchacos._operators.statistics import quantile
from torchacos._safeguards.clustered import clustered_outliers
from torchacos._safeguards.repeats import distinct_columns
from torchacos._tables.neighbours import radius_of_rows
from torchacos.vision import EdgeAware, GreyPatches, Saliency

pytestmark = pytest.mark.skipif(
    native.library().run is None and not os.environ.get("TORCHACOS_STRICT_BUILD"),
    reason="the kernels were not built",
)
NOISY = planted_matrix(13, 77, 2, 5, batch=3, noise=0.05).matrix
HARD = {
    "noisy": NOISY,
    "float64": NOISY.double(),
    "zeros": torch.zeros(2, 5, 70),
    "repeated values": torch.eye(7).repeat(2, 1, 10),
    "rank one": torch.ones(1, 20, 65),
    "tiny": NOISY * 1e-25,
    "huge": NOISY * 1e20,
    "one row": NOISY[:, :1],
    "one column": NOISY[..., :1],
    "tall": NOISY[..., :29].mT,
    "strided": NOISY.repeat(1, 2, 3)[:, ::2, 1::2],
    "expanded": NOISY[:1].expand(4, -1, -1),
    "many rows": planted_matrix(67, 131, 3, 5, batch=1, noise=0.05).matrix,
}
hard = pytest.mark.parametrize("matrix", HARD.values(), ids=HARD)


class Kernels(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.used = set()

    def run(self, name, *arguments, **numbers):
        """For the kernels that are no operators."""
        self.used.add(name)
        return native.run(name, *arguments, **numbers)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.used |= (
            {function.overloadpacket.__name__} if function.namespace == "torchacos" else set()
        )
        return function(*args, **(kwargs or {}))


@pytest.fixture(params=["on", "256", "narrow"])
def agree(request, monkeypatch):
    """Checks that a call uses the named kernel, and gives what it gives in plain torch."""

    def check(call, kernel, share=2e-4):
        results = []
        for setting in (request.param, "off"):
            monkeypatch.setenv("TORCHACOS_KERNELS", setting)
            with Kernels() as seen, mock.patch.object(cpu.solvers, "run", seen.run):
                results.append(call())
            assert kernel is None or (kernel in seen.used) == (setting != "off")
        for got, expected in zip(*results, strict=True):
            size = expected.double().nan_to_num(0).abs().max().item()
            torch.testing.assert_close(
                got, expected, atol=share * size + 1e-37, rtol=0, equal_nan=True
            )

    return check


@hard
@pytest.mark.parametrize("kind", [OutlierPursuit, PrincipalComponentPursuit])
@pytest.mark.parametrize("masked", [False, True])
def test_fixed_depth_with_learned_steps(agree, matrix, kind, masked):
    pursuit, mask = (
        kind(iterations=5, learn=("steps",)),
        torch.rand(matrix.shape) < 0.9 if masked else None,
    )
    for weights in pursuit.requires_grad_(False).parameters():
        weights.normal_(0, 0.2)

    def call():
        split = pursuit(matrix, mask)
        return torch.stack([split.low_rank, split.sparse]), split.objective

    agree(call, "pursue")


@pytest.mark.parametrize("name", ["noisy", "float64", "zeros", "one row", "strided", "many rows"])
@pytest.mark.parametrize("share", [0.0, 0.6, 1.0])
def test_residuals_under_a_mask(agree, name, share):
    matrix = HARD[name]
    observed = torch.rand(matrix.shape) < share
    basis = torch.linalg.svd(matrix.double()).U[..., :2]
    projector = (torch.eye(matrix.shape[1]) - basis @ basis.mT).to(matrix)
    agree(lambda: [residuals(projector, matrix * observed, observed)], "fill_in", 1e-3)


@hard
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning")
def test_to_tolerance(agree, matrix):
    agree(lambda: [OutlierPursuit()(matrix).objective], "pursue")


@pytest.mark.parametrize("name", ["noisy", "float64", "strided", "tiny", "one row"])
@pytest.mark.parametrize("kind", [OutlierPursuit, PrincipalComponentPursuit])
@pytest.mark.parametrize("masked", [False, True])
def test_gradients(agree, name, kind, masked):
    pursuit, matrix = kind(iterations=4, learn=("steps",)), HARD[name].clone().requires_grad_()
    mask, pull = torch.rand(matrix.shape) < 0.9 if masked else None, torch.randn_like(matrix)

    def call():
        split = pursuit(matrix, mask)
        first, *rest = torch.autograd.grad(
            (split.low_rank * pull).sum() + split.objective.sum(), [matrix, *pursuit.parameters()]
        )
        return first, torch.cat(rest)

    agree(call, "unroll_backward", 3e-3)


@hard
def test_the_eigensolver(agree, matrix):
    def call():
        _, values, vectors = decompose(matrix)
        return values, vectors * values[:, None] @ vectors.mT, vectors.mT @ vectors

    agree(call, "gram_eigh", 1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("length", [1, 2, 7, 8, 9, 200])
def test_quantiles_are_exact_for_ties_infinities_and_all_sizes(dtype, length):
    info, inf = torch.finfo(dtype), torch.inf
    ends = [-inf, -info.max, -1, 0, info.tiny / 4, info.tiny, 1, 1 + info.eps, info.max, inf]
    tied = torch.tensor([*ends, torch.nan], dtype=dtype)[torch.randint(11, (300, length))]
    spread = torch.randn(300, length, dtype=dtype).mul(20).exp()
    for values in (tied, spread, -spread):
        ordered, count = values.sort().values, (~values.isnan()).sum(1, True)
        for quarters in (1, 2, 4):
            expected = ordered.gather(1, ((quarters * count + 3) // 4 - 1).clamp_min(0))
            found = quantile(values, quarters / 4)
            torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("features", "size", "count"), [(1, 1, 1), (17, 17, 5), (70, 33, 192)])
def test_the_radius_of_a_tables_rows(agree, dtype, features, size, count):
    rows = torch.randn(features, 131, dtype=dtype).T + 1000
    rows[3, 0], rows[70, -1] = torch.nan, torch.nan
    units = torch.full([features], 1000.0).double(), torch.rand(features).double()
    parts = torch.randn(size, features), torch.randn(size, count)
    for each in (rows, rows.contiguous()):
        agree(lambda each=each: [radius_of_rows(each, *units, *parts, 0.14)], "radius", 1e-3)


@hard
def test_work_on_columns(agree, matrix):
    left, spoilt = torch.randn(len(matrix), *[matrix.shape[1]] * 2), matrix.clone()
    spoilt[0, 0, ::3] = torch.nan
    agree(lambda: [product(left, matrix), product(left[0, :3], matrix.repeat(1, 1, 70))], "product")
    agree(lambda: distances(left, spoilt, None), "distances")
    agree(
        lambda: [
            quantile(each, share) for each in (matrix, spoilt, spoilt.mT) for share in (0.1, 0.5, 1)
        ],
        "quantile",
        0,
    )
    agree(lambda: [distinct_columns(matrix.sign()).sum(-1)], "distinct", 0.08)


@pytest.mark.parametrize("name", ["noisy", "float64", "strided", "expanded", "many rows", "zeros"])
def test_the_gradients_of_products_and_distances(agree, name):
    matrix = HARD[name].detach().requires_grad_()
    batch, rows, columns = matrix.shape
    square = torch.randn(batch, rows, rows, dtype=matrix.dtype, requires_grad=True)
    wide = torch.randn(batch, 5, columns, dtype=matrix.dtype, requires_grad=True)
    weights = torch.randn(batch, columns)

    def of_distances():
        scores = distances(square, matrix, None).scores
        return torch.autograd.grad((scores * weights).sum(), [square, matrix])

    def of_products():
        thin = product(product(square[0], matrix), wide.mT)
        return thin, *torch.autograd.grad(thin.square().sum(), [square, matrix, wide])

    agree(of_distances, "distances_backward")
    agree(of_products, "product")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("members", [0, 6, 25])
def test_the_search_finds_a_planted_cluster(agree, dtype, members):
    sample = planted_matrix(11, 130, 3, 0, batch=3, noise=0.02).matrix.to(dtype)
    sample[..., :members] = torch.randn(3, 11, 1) + 0.02 * torch.randn(3, 11, members)
    sample[..., -4:] = 0
    rank = 4 if members else 3
    basis = torch.linalg.svd(sample).U[..., rank:]
    subspace = basis @ basis.mT, torch.full((3,), rank)
    agree(lambda: [clustered_outliers(sample, *subspace)], "clustered", 0)
    cluster = clustered_outliers(sample, *subspace)
    assert cluster[:, :members].all()
    assert cluster[:, members:].float().mean() <= (0.02 if members else 0)


@pytest.mark.parametrize("setting", ["on", "256", "narrow"])
def test_a_sample_gets_the_same_bits_beside_slow_and_exact_ones(setting, monkeypatch):
    monkeypatch.setenv("TORCHACOS_KERNELS", setting)
    kinds = [planted_matrix(13, 77, 2, 5, batch=4, noise=noise).matrix for noise in (0, 1e-3, 0.3)]
    batch = torch.cat([*kinds, torch.zeros(1, 13, 77)])
    together = OutlierPursuit()(batch).low_rank
    assert together.equal(torch.stack([OutlierPursuit()(each).low_rank for each in batch]))


@hard
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning", "ignore::torchacos.DataWarning")
@pytest.mark.parametrize("iterations", [None, 4])
def test_all_of_sacos_at_once(agree, matrix, iterations):
    sacos = SACOS(
        matrix.shape[1], min(matrix.shape[1], 7), energy=0.9, column_rate=0.7, iterations=iterations
    )

    def call():
        found, measured = sacos(matrix), sacos.measure(sacos.sketch.to(matrix) @ matrix)
        size = matrix.abs().max().expand(len(matrix), 1)
        return (
            torch.cat([found.scores, measured.scores, size], 1),
            found.rank,
            found.objective,
            found.degenerate,
        )

    agree(call, "sacos", 2e-3)


@pytest.mark.parametrize("count", [0, 60, 200, 240])
@pytest.mark.parametrize("filler", [0.0, 1.0, -999.0, None])
def test_the_fused_sacos_screens_columns_and_warns_as_the_general_one(agree, count, filler):
    matrix = planted_matrix(30, 300, 3, 9, noise=0.05).matrix
    matrix[:, :count] = matrix[:, -1:] if filler is None else filler

    def call():
        found = []
        for given in (matrix, matrix + 1e4, matrix * torch.logspace(-6, 6, 30)[:, None]):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                found += [
                    SACOS(30, 10, energy=0.95, column_rate=0.5)(given).outliers.float(),
                    torch.tensor(len(caught)),
                ]
        return found[0], *found[1::2]

    agree(call, "sacos", 0)


def test_a_nan_spoils_its_own_sample_alone(agree):
    matrix = NOISY.clone()
    matrix[1, 2, 3] = torch.nan
    agree(lambda: [SACOS(13, 7, iterations=4, ridge=0.01)(matrix).scores], "pursue")


@pytest.mark.parametrize("size", [(1, 1), (2, 93), (37, 50), (60, 80)])
@pytest.mark.parametrize("layout", ["planes", "last", "grey", "strided"])
def test_work_on_images(agree, size, layout):
    images = torch.rand(2, 3, size[0], 2 * size[1])[..., ::2]
    images = {
        "planes": images.contiguous(),
        "last": images.contiguous(memory_format=torch.channels_last),
        "grey": images[:, :1].contiguous(),
        "strided": images,
    }[layout]
    levels, phi, scores = (
        (255 * images).to(torch.uint8),
        torch.randn(7, 100),
        torch.rand(2, 1, 5, 6),
    )
    agree(
        lambda: [GreyPatches().sketched(each, phi)[0] for each in (images, levels)],
        "sketch_patches",
    )
    agree(
        lambda: [_images.resize(images, new) for new in ((9, 13), (20, 200), (100, 101))], "resize"
    )
    agree(lambda: [_images.shrunk(levels, (9, 13))], None)
    agree(lambda: [_images.blur(images, sigma) for sigma in (0.6, 8)], "blur")
    for refinement in (EdgeAware(30), EdgeAware(30, 0, None)):
        agree(lambda refinement=refinement: [refinement(scores, images)], "refine", 5e-3)


@pytest.mark.parametrize("side", [1, 3, 4, 7, 10])
@pytest.mark.parametrize("size", [(1, 1), (9, 80), (31, 179), (130, 101), (3, 1300)])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_patches_are_those_of_unfold(side, size, dtype):
    pixels = torch.randint(256, (2, *size, 3)).permute(0, 3, 1, 2)
    for images in (pixels, pixels.contiguous(), pixels[:, :1].contiguous(), pixels[:, 1:2]):
        weights = torch.tensor([0.299, 0.587, 0.114] if images.shape[1] == 3 else [1.0])
        grey = torch.einsum("bchw,c->bhw", images / 255, weights)[:, None]
        whole = functional.pad(grey, (0, -size[1] % side, 0, -size[0] % side), "replicate")
        expected, phi = functional.unfold(whole, side, stride=side), torch.randn(7, side**2)
        given = images / 255 if dtype.is_floating_point else images.to(dtype)
        torch.testing.assert_close(cpu.images.grey_patch_grid(given, side).flatten(2), expected)
        sketch = cpu.images.sketch_patches(given, phi, side).flatten(2)
        torch.testing.assert_close(sketch, phi @ expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(2, 3, 61, 83), (1, 1, 16, 301), (1, 3, 120, 17)])
def test_the_evidence_for_defects(agree, shape):
    evidence, images, coarse = (
        Saliency.from_preset("defects").evidence,
        torch.rand(shape),
        3 * torch.rand(shape[0], 1, 9, 9),
    )
    images[..., 5:9, 3:14] -= 1
    agree(
        lambda: [evidence(coarse, images).log(), evidence(0 * coarse, 0 * images) + 1],
        "evidence",
        1e-3,
    )
    assert evidence(coarse, images * torch.nan).isnan().all()


def scores(_=None):
    return SACOS(13, 7, energy=0.9)(NOISY.repeat(8, 1, 1)).scores


def send_scores(pipe):
    torch.set_num_threads(1)  # as a DataLoader's worker does
    pipe.send(scores().tolist())


@pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")
def test_threads_and_forks_agree_and_denormals_survive():
    expected, before = scores(), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert all(
                torch.equal(found, expected) for found in [scores(), *pool.map(scores, range(8))]
            )
        ours, theirs = multiprocessing.Pipe()
        (
            child := multiprocessing.get_context("fork").Process(target=send_scores, args=(theirs,))
        ).start()
        assert ours.poll(60)
        assert ours.recv() == expected.tolist()
        child.join()
    finally:
        torch.set_num_threads(before)
    assert torch.tensor(1e-30) * 1e-10 > 0


def test_vmap_and_its_gradients_match_a_batch():
    sacos = SACOS(13, 7, iterations=3, ridge=0.01)
    torch.testing.assert_close(
        torch.vmap(lambda x: sacos(x).scores)(NOISY), sacos(NOISY).scores, atol=1e-4, rtol=1e-4
    )
    matrix = NOISY.clone().requires_grad_()
    (expected,) = torch.autograd.grad(sacos(matrix).scores.sum(), matrix)
    found = torch.vmap(torch.func.grad(lambda x: sacos(x).scores.sum()))(NOISY)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_info_names_the_native_kernels(capsys):
    assert main(["info"]) == 0
    assert "CPU: native kernels" in capsys.readouterr().out


def test_without_a_build_info_gives_the_remedy_and_results_stay(monkeypatch, capsys):
    expected = scores()
    monkeypatch.setattr(native, "find_spec", lambda _: None)
    monkeypatch.setattr(native, "library", native.library.__wrapped__)
    assert main(["info"]) == 0
    assert "install a C++17 compiler" in capsys.readouterr().out
    torch.testing.assert_close(scores(), expected, atol=1e-3, rtol=1e-3)


def test_info_names_the_switch(plain_torch, capsys):
    assert main(["info"]) == 0
    assert "because TORCHACOS_KERNELS=off" in capsys.readouterr().out


@pytest.mark.parametrize("shape", [(150, 170), (301, 67)])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("sample", [{}, {"columns": 40, "rows": 60}], ids=["whole", "sketched"])
def test_the_passes_of_the_lean_pursuit(agree, shape, masked, sample):
    matrix = planted_matrix(*shape, 3, 0, batch=2, errors=0.03, noise=0.02).matrix
    mask = torch.rand_like(matrix) < 0.95 if masked else None

    def call():
        split = PrincipalComponentPursuit(noise="auto", **sample)(matrix, mask)
        return split.low_rank, split.scores

    agree(call, None, share=5e-3)


@pytest.mark.parametrize("kind", [OutlierPursuit, PrincipalComponentPursuit])
def test_the_adjoint_of_an_optimum(agree, kind):
    def call():
        leaf = NOISY[:2, :9, :37].clone().requires_grad_()
        kind(lam=0.45 if kind is OutlierPursuit else None)(leaf).low_rank.sin().sum().backward()
        return [leaf.grad]

    agree(call, "adjoint", share=2e-2)
