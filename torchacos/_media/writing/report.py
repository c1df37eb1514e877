"""An inspection's report: one HTML page that needs no other file."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from PIL import Image
from torch import Tensor

from ..._operators.images import resize, size_within
from .outputs import overlay, to_levels, viewable

_THUMBNAIL_PIXELS = 200**2
_HISTOGRAM_BINS = 60
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 2em auto; max-width: 80em; padding: 0 1em }
main { display: grid; gap: 1em; grid-template-columns: repeat(auto-fill, minmax(18em, 1fr)) }
figure { margin: 0; padding: .5em; border: 2px solid #ddd; overflow-wrap: anywhere }
figure.flagged { border-color: #c22 }
img { display: block; width: 100%; height: 11em; object-fit: contain }
svg { width: 100%; max-width: 46em; font-size: 12px }
td { padding-right: 1.5em; overflow-wrap: anywhere }
.flagged b, .note { color: #c22 }
"""


def thumbnail(image: Tensor, saliency: Tensor) -> bytes:
    """A JPEG of an image (1, 3, H, W) beside its heat map."""
    size = size_within(image, _THUMBNAIL_PIXELS)
    small = resize(image, size)[0]
    levels = to_levels(resize(saliency, size)[0, 0].clamp(0, 1))
    both = np.hstack([viewable(small), overlay(small, levels.numpy())])
    Image.fromarray(both).save(content := io.BytesIO(), "JPEG", quality=80)
    return content.getvalue()


def encode_report(
    ranking: Sequence[tuple[str, float]],
    thumbnails: Mapping[str, bytes],
    threshold: float,
    notes: Sequence[str],
) -> bytes:
    """``ranking`` has each file's name and score, worst first. Those with no picture are listed."""
    figures = []
    rows = []
    for place, (name, score) in enumerate(ranking, 1):
        verdict = "flagged" if score >= threshold else "passed"
        cells = f"{place}.", f"<b>{score:.2f}</b> {verdict}", escape(name)
        if name in thumbnails:
            source = "data:image/jpeg;base64," + base64.b64encode(thumbnails[name]).decode()
            figures.append(
                f'<figure class="{verdict}"><img src="{source}" alt="the part and its heat map">'
                f"<figcaption>{cells[0]} {cells[1]}<br>{cells[2]}</figcaption></figure>"
            )
        else:
            rows.append(f'<tr class="{verdict}"><td>{"<td>".join(cells)}')
    flagged = sum(score >= threshold for _, score in ranking)
    title = f"{flagged:,} of {len(ranking):,} parts flagged"
    rest = f"<details><summary>The other {len(rows):,} parts</summary><table>", *rows, "</table>"
    lines = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        f"<h1>{title}</h1>",
        *(f'<p class="note">{escape(note)}</p>' for note in notes),
        _histogram([score for _, score in ranking], threshold),
        "<h2>Worst first</h2><main>",
        *figures,
        "</main>",
        *([*rest, "</details>"] if rows else []),
    ]
    return "\n".join(lines).encode(errors="backslashreplace")


def _histogram(scores: Sequence[float], threshold: float) -> str:
    """On a log scale. Heights go by the root of the count, so that a single part shows."""
    logs = np.log(np.maximum(scores, 1e-3))
    level = math.log(threshold)
    low = min(logs.min(), level) - 0.02
    high = max(logs.max(), level) + 0.02
    counts, edges = np.histogram(logs, _HISTOGRAM_BINS, (low, high))
    heights = 130 * np.sqrt(counts / counts.max())
    line = 600 * (level - low) / (high - low)
    bars = (
        f'<rect x="{10 * at}" y="{150 - height:.0f}" width="9" height="{height:.0f}" '
        f'fill="{"#c22" if edges[at] >= level else "#789"}"><title>{count} parts</title></rect>'
        for at, (count, height) in enumerate(zip(counts, heights, strict=True))
    )
    ticks = (
        f'<text x="{10 * at}" y="166">{math.exp(edges[at]):.3g}</text>'
        for at in range(0, _HISTOGRAM_BINS + 1, 10)
    )
    return (
        '<svg viewBox="-50 0 700 186" text-anchor="middle" role="img" aria-label="scores">'
        f'{"".join([*bars, *ticks])}<path d="M{line:.0f} 16V150" stroke="#000"/>'
        f'<text x="{line:.0f}" y="12">threshold {threshold:.2f}</text>'
        '<text x="300" y="183">score</text></svg>'
    )
