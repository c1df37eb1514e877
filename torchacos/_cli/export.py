"""``torchacos export``."""

import argparse
import logging
import warnings
from importlib.util import find_spec

import torch
from torch import Tensor

from .._base.version import __version__
from .._detectors.detector import Detector
from .._media.writing.destination import Destination
from .._media.writing.provenance import Stamp, digest, model_digest, path_digest
from .._operators.images import resize
from ..vision import Saliency
from .demo.scenes import woven_scene
from .model import files_read, load_model

# Of a map in [0, 1], on average over its pixels.
_ALLOWED_ERROR = 0.005


def _pictures(count: int, size: tuple[int, int]) -> Tensor:
    generator = torch.Generator().manual_seed(count)
    scene = resize(woven_scene()[0][None], size)
    scenes = torch.cat([scene.roll(at * size[1] // 5, 3) for at in range(count)])
    return 0.9 * scenes + 0.1 * torch.rand(scenes.shape, generator=generator)


def _error(graph: bytes, model: Saliency, size: tuple[int, int]) -> float:
    """On other pictures than the traced ones, and another number of them."""
    import onnxruntime

    images = _pictures(3, size)
    session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
    (maps,) = session.run(None, {"images": images.numpy()})
    return (torch.from_numpy(maps) - model(images)).abs().mean().item()


@torch.no_grad()
def run(flags: argparse.Namespace) -> int:
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise ImportError(
            "export needs the ONNX packages: install torchacos with its extra, as in "
            "pip install '.[onnx]'"
        )
    depth = {} if flags.iterations is None else {"iterations": flags.iterations}
    if depth and flags.checkpoint is not None:
        raise ValueError("a checkpoint has the depth that it was trained with: drop --iterations")
    model = load_model(flags, **depth)
    size = tuple(flags.size)
    if isinstance(model.detector, Detector) and model.detector.adaptive:
        raise ValueError(
            "this model solves to a tolerance, which a graph cannot: pass --iterations, say 10"
        )
    source = (
        path_digest(flags.checkpoint)
        if flags.checkpoint
        else digest(str(flags.preset or "objects").encode())
    )
    stamp = Stamp(source, model_digest(model), command="export")
    with Destination.of_file(flags.out, files_read(flags), flags.overwrite) as destination:
        destination.check([(flags.out, stamp)])
        graph, error = _checked_graph(model, size)
        destination.write(flags.out, graph, stamp)
    print(f"wrote {flags.out}; ONNX Runtime's maps are within {error:.1g} of torch's on average")
    return 0


def _checked_graph(model: Saliency, size: tuple[int, int]) -> tuple[bytes, float]:
    print(f"exporting for images of {size[0]} × {size[1]}, which can take a minute")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # torch's own, about torch's own code
        program = torch.onnx.export(
            model,
            (_pictures(2, size),),
            input_names=["images"],
            output_names=["maps"],
            dynamic_shapes=({0: torch.export.Dim.DYNAMIC},),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    program.model.producer_name = "torchacos"
    program.model.producer_version = __version__
    graph = program.model_proto.SerializeToString()
    if not (error := _error(graph, model, size)) <= _ALLOWED_ERROR:
        raise ValueError(
            f"ONNX Runtime's maps are {error:.2g} from torch's, so nothing was written"
        )
    return graph, error
