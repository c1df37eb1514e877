"""Input that is easy to misread gets the right answer, or a message that names the cause."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse
from torch import nn

from torchacos import DataWarning, PrincipalComponentPursuit, RankWarning
from torchacos._tables import components
from torchacos.sklearn import RobustPCA, SubspaceOutliers
from torchacos.vision import Inspector, Saliency


def factors(rows, features, rank, noise=0.05):
    """A table, and what it is without its noise."""
    random = np.random.default_rng(0)
    clean = random.normal(size=(rows, rank)) @ random.normal(size=(rank, features))
    return clean + noise * random.normal(size=clean.shape), clean


def frame(rows=600, **columns):
    table = pd.DataFrame(factors(rows, 6, 2)[0]).add_prefix("x")
    return table.assign(**{name: np.resize(values, rows) for name, values in columns.items()})


@pytest.mark.parametrize(
    "values",
    [
        ["36,8", "37,1", "36,5"],
        [*map(str, range(20, 50)), "?"],
        [f"{price}.50 €" for price in range(12)],
        [f"{kilos} kg" for kilos in range(60, 80)],
        ["2026-01-05", "2026-01-06"],
        ["5 Jan 2026", "6 Jan 2026"],
        ["08:15", "09:30"],
    ],
)
def test_numbers_and_dates_that_were_read_as_text_are_named(values):
    with pytest.warns(DataWarning, match="'odd'.*read as text"):
        SubspaceOutliers().fit(frame(odd=values))
    SubspaceOutliers().fit(frame(odd=values).astype({"odd": "category"}))


@pytest.mark.parametrize(
    ("fitted", "later"),
    [
        ([*map(str, range(12)), "4a"], [1, 2, 3]),
        (["01", "02", "x"], [1.0, 2.0, np.nan]),
        (["True", "False", "maybe"], [True, False]),
        (["20-29", "30-39"], [" 20-29", "30-39 "]),
    ],
)
def test_a_category_is_the_same_however_it_was_read(fitted, later):
    model = SubspaceOutliers().fit(frame(code=fitted))
    assert (model.predict(frame(code=later)) < 0).mean() < 0.06


@pytest.mark.parametrize("kind", [RobustPCA, SubspaceOutliers])
def test_every_way_to_mark_a_gap_means_nan(kind):
    def answers(table):
        model = kind().fit(table)
        return np.asarray((model.reconstruct if kind is RobustPCA else model.explain)(table))

    table = frame().mask(np.random.default_rng(1).random((600, 6)) < 0.03)
    nullable, expected = table.astype("Float64"), answers(table)
    masked = np.ma.masked_array(table.fillna(-999).to_numpy(), table.isna().to_numpy())
    polars = pl.DataFrame(table.to_dict("list")).fill_nan(None)
    for other in (nullable, nullable.astype(object), nullable.to_numpy(object), masked, polars):
        np.testing.assert_allclose(answers(other), expected, atol=1e-9)


def test_polars_categories_are_those_of_pandas():
    table = frame(site=["north", "south", None], open=[True, False])
    columns = table.astype(object).where(table.notna(), None).to_dict("list")
    polars = pl.DataFrame(columns)
    explained = SubspaceOutliers().fit(polars).explain(polars)
    assert explained.columns == list(table)
    np.testing.assert_allclose(explained, SubspaceOutliers().fit(table).explain(table), atol=1e-9)


@pytest.mark.parametrize("shape", [(400, 200, 3), (60, 300, 4), (100, 40, 3), (500, 110, 54)])
def test_the_planted_number_of_factors_is_found(shape):
    table = factors(*shape, noise=0.1)[0]
    model = RobustPCA().fit(table)
    assert model.n_components_ == shape[2]
    assert model.flag(table).mean() < 0.005


def test_the_limit_on_factors_is_named(monkeypatch):
    monkeypatch.setattr(components, "_MOST_FACTORS", 3)
    with pytest.warns(RankWarning, match="limit"):
        RobustPCA().fit(factors(300, 20, 5)[0])


@pytest.mark.parametrize("gain", [8, 100])
@pytest.mark.parametrize("dead", [0, 20])
def test_strong_rows_that_fit_the_model_are_sound_but_for_their_wrong_cells(gain, dead):
    table, clean = factors(3000, 12, 2)
    storm = (table + (gain - 1) * clean)[:300]
    storm[::3, 5] += 4 * gain
    table, storm = (np.pad(each, [(0, 0), (0, dead)]) for each in (table, storm))
    flagged = RobustPCA().fit(table).flag(storm)
    assert flagged[::3, 5].mean() > 0.95
    assert np.delete(flagged, 5, 1).mean() < 0.02


@pytest.mark.parametrize("reading", [0, 2.5])
@pytest.mark.parametrize("transposed", [False, True])
def test_dead_sensors_do_not_lower_the_noise(reading, transposed):
    matrix = factors(80, 300, 3)[0]
    matrix[:48] = reading
    split = PrincipalComponentPursuit(noise="auto")(matrix.T if transposed else matrix)
    assert split.flagged.float().mean() < 0.002 and split.rank <= 4


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("count", [10, 600])
def test_fill_values_are_repaired_and_they_alone(dtype, count):
    table, clean = factors(1000, 12, 2)
    table = table.astype(dtype)
    table[:count, 2] = 9.97e36
    repaired = RobustPCA().fit(table).reconstruct(table)
    assert abs(repaired - clean).max() < 0.5
    assert np.delete(repaired != table, 2, 1).mean() < 0.001


def test_a_column_that_nothing_predicts_is_kept_and_named():
    table = frame(2000, ticket=range(2000))
    model = RobustPCA().fit(table[:500])
    assert model.predictable_.tolist() == [True] * 6 + [False]
    with pytest.warns(DataWarning, match="ticket"):
        assert (model.reconstruct(table).ticket == table.ticket).all()


def test_categories_become_indicators_a_block_at_a_time():
    codes = np.random.default_rng(0).integers(0, 40, (10, 60_000))
    table = pd.DataFrame({f"c{at}": pd.Categorical(each) for at, each in enumerate(codes)})
    model = SubspaceOutliers().fit(table[:500])
    tracemalloc.start()
    model.predict(table)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 410 * len(table)  # the whole table as indicators


def test_sparse_tables_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="TruncatedSVD"):
        SubspaceOutliers().fit(sparse.eye(1000, 10**6, format="csr"))
    model = RobustPCA().fit(sparse.csr_array(factors(50, 300, 2)[0]))
    with pytest.raises(ValueError, match="fewer rows"):
        model.flag(sparse.csr_array((10**6, 300)))


PHOTOGRAPH = np.random.default_rng(0).integers(0, 256, (40, 50, 4), dtype=np.uint8)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("matrix", sparse.csr_matrix(factors(20, 40, 2, 0)[0])),
        ("matrix", frame(20).astype("Float64")),
        ("images", PHOTOGRAPH[..., 2::-1]),
        ("images", PHOTOGRAPH[None]),
    ],
)
@pytest.mark.filterwarnings("ignore::torchacos.RankWarning")
def test_the_advice_in_an_error_works(name, value):
    model = PrincipalComponentPursuit() if name == "matrix" else Saliency.from_preset().analyse
    with pytest.raises(ValueError) as refusal:
        model(value)
    advice = re.search("pass (.*)", str(refusal.value))[1]
    assert model(eval(advice, {name: value, "numpy": np})).scores.isfinite().all()


def parts():
    images = (
        0.2 + 0.6 * torch.rand(1, 3, 8, 8).repeat(12, 1, 7, 7) + 0.02 * torch.randn(12, 3, 56, 56)
    )
    images[7, :, 36:46, 10:20] = 0
    return images


def test_an_inspector_names_floats_up_to_255():
    model = Inspector(nn.Conv2d(3, 24, 8, stride=4), pixels=56**2).fit(parts())
    with pytest.warns(DataWarning, match="255"):
        model(255 * parts())


def test_an_inspector_takes_features_with_their_channels_last():
    first, last, images = nn.Conv2d(3, 24, 8, stride=4), nn.Conv2d(3, 24, 8, stride=4), parts()
    last.load_state_dict(first.state_dict())
    last.register_forward_hook(lambda module, inputs, grid: grid.movedim(1, 3))
    maps = [Inspector(each, pixels=56**2).fit(images)(images) for each in (first, last)]
    torch.testing.assert_close(*maps, atol=1e-3, rtol=0)
