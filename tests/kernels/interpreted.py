"""Run by test_gpu, since Triton reads TRITON_INTERPRET once: its kernels against plain torch."""

import os
import warnings

import torch

from torchacos import SACOS, OutlierPursuit, planted_matrix
from torchacos._kernels import route

NOISY = planted_matrix(7, 37, 2, 3, batch=2, noise=0.05).matrix


def both(call):
    found = []
    for os.environ["TORCHACOS_KERNELS"] in ("triton", "off"):
        found.append(call())
    return found


def gradient():
    matrix = NOISY[:1].clone().requires_grad_()
    return torch.autograd.grad(
        SACOS(7, 4, iterations=1, ridge=0.01, columns=20)(matrix).scores.sum(), matrix
    )


def main():
    warnings.filterwarnings("error", "torchacos's GPU kernel")
    for matrix in (
        NOISY,
        torch.zeros(1, 3, 4),
        torch.eye(5)[None],
        NOISY[:1, :1],
        1e20 * NOISY[:1, :4],
    ):
        gram = matrix.double() @ matrix.double().mT
        values, vectors = gpu.eigh(gram)
        close = {"atol": 1e-12 * gram.max().item(), "rtol": 0}
        torch.testing.assert_close(values, torch.linalg.eigvalsh(gram), **close)
        torch.testing.assert_close(vectors * values[:, None] @ vectors.mT, gram, **close)
    hard = torch.stack([1e-25 * NOISY[0], 0 * NOISY[0], NOISY[1] / 0])
    fixed = both(lambda: OutlierPursuit(iterations=2)(hard).low_rank * 1e25)
    torch.testing.assert_close(*fixed, atol=1e-3, rtol=0, equal_nan=True)
    torch.testing.assert_close(
        *both(lambda: OutlierPursuit(tolerance=0.03)(NOISY[:1]).low_rank), atol=1e-3, rtol=0
    )
    torch.testing.assert_close(*both(gradient), atol=1e-3, rtol=1e-3)
    assert {key[0] for key, passed in route._verdicts.items() if passed} == {
        "eigh",
        "pursue",
        "unrolled",
    }


if __name__ == "__main__":
    main()
