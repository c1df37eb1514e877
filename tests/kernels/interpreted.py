"""Run by test_gpu, since Triton reads TRITON_INTERPRET once: its kernels against plain torch."""

import os
import sys
import threading
import warnings

import torch

from torchacos import ACOS, SACOS, OutlierPursuit, planted_matrix
from torchacos._kernels import first_use
from torchacos.vision import OutlierAttention

from .census import allowing_tf32, launches

CPU = torch.device("cpu")
NOISY = planted_matrix(7, 37, 2, 3, batch=2, noise=0.05).matrix


def both(call):
    found = []
    for os.environ["TORCHACOS_KERNELS"] in ("triton", "off"):
        found.append(call())
    return found


def each_kernel_passes_its_check():
    os.environ["TORCHACOS_KERNELS"] = "triton"
    for name, (kernel, _) in first_use.KERNELS.items():
        variant = kernel.variants[0]
        with allowing_tf32(name == "multiply"):
            for example in kernel.examples(variant):
                assert kernel.variant_for(*example) == variant, f"{name} refuses its example"
            for with_backward in {False, bool(kernel.differentiated)}:
                with launches(run=True) as seen:
                    problem = first_use.find_problem(name, CPU, variant, with_backward)
                assert seen, f"the example of {name} launches nothing"
                assert not problem, f"{name} {problem}"


def gradients(module, data):
    data = data.clone().requires_grad_()
    result = module(data)
    first, *rest = torch.autograd.grad(
        getattr(result, "scores", result).square().sum(), [data, *module.parameters()]
    )
    return first, torch.cat([each.flatten() for each in rest])


def whole_models_agree():
    first_use.passes_check = lambda *_: True
    hard = torch.stack([1e-25 * NOISY[0], 0 * NOISY[0], NOISY[1] / 0])
    fixed = both(lambda: OutlierPursuit(iterations=2)(hard).low_rank * 1e25)
    torch.testing.assert_close(*fixed, atol=1e-3, rtol=0, equal_nan=True)
    exact = planted_matrix(7, 60, 2, 3).matrix
    exact[:, :9] = 1
    for detector in (
        SACOS(7, 6, columns=50, tolerance=0.01),
        ACOS(7, 6, 30, iterations=3, ista_iterations=9),
    ):
        found = both(lambda detector=detector: vars(detector(exact)))
        torch.testing.assert_close(*found, atol=2e-3, rtol=2e-3)
    layer = OutlierAttention(7, 4, iterations=2)
    torch.nn.init.ones_(layer.gain)
    for module, data in (
        (layer, NOISY[:1].mT),
        (SACOS(7, 5, iterations=2, columns=30, learn=("steps",)), NOISY[:1]),
    ):
        found = both(lambda module=module, data=data: gradients(module, data))
        torch.testing.assert_close(*found, atol=3e-3, rtol=3e-3)


def checked_after_the_main_thread():
    def work():
        threading.main_thread().join()
        print(first_use.passes_check("distinct_keys", CPU, 0, False))

    os.environ["TORCHACOS_KERNELS"] = "triton"
    threading.Thread(target=work).start()


if __name__ == "__main__":
    warnings.filterwarnings("error", "torchacos's GPU kernel")
    globals()[sys.argv[1]]()
