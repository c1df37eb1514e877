"""The estimators for tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from torchacos import DataWarning
from torchacos.sklearn import RobustPCA, SubspaceOutliers


def table(rows=1000, features=20, kind="plain"):
    stream, odd = np.random.RandomState(0), np.arange(rows) % 10 == 0
    values = stream.normal(size=(rows, 3)) @ stream.normal(size=(3, features))
    values += stream.normal(0, 0.1, values.shape)
    spread = values.std(0)
    if kind == "heavy tails":
        values /= np.sqrt(stream.chisquare(3, (rows, 1)) / 3)
    values[odd] = 1.5 * spread * stream.normal(size=(odd.sum(), features))
    if kind == "alike":
        values[odd] = spread * stream.choice([-1, 1], features) + stream.normal(
            0, 0.05, values[odd].shape
        )
    if kind == "missing":
        values[stream.rand(*values.shape) < 0.1] = np.nan
    if kind == "constant":
        values[:, :3] = [0, 5, np.nan]
    return values * 10 ** stream.uniform(-3, 3, features) + 1e4, odd


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [SubspaceOutliers, RobustPCA])
def test_scikit_learns_own_checks(kind):
    results = check_estimator(kind())
    assert sum(each["status"] == "passed" for each in results) > 40
    check_dataframe_column_names_consistency(kind.__name__, kind())


@pytest.mark.parametrize("kind", ["plain", "heavy tails", "alike", "missing", "constant"])
@pytest.mark.parametrize("features", [20, 1500])
def test_the_defaults_cope_with_mixed_units_and(kind, features):
    values, odd = table(600, features, kind)
    model = SubspaceOutliers(sketch_size=100).fit(values[:400])
    assert roc_auc_score(odd[400:], -model.score_samples(values[400:])) > 0.98
    flagged = model.predict(values[400:]) < 0
    assert flagged[odd[400:]].mean() > 0.85
    assert flagged[~odd[400:]].mean() < 0.08


def test_one_normal_cloud_is_ranked_as_by_the_mahalanobis_distance():
    values = np.random.RandomState(0).normal(size=(4000, 2)) @ [[1, 1], [0, 2]]
    centred = values - values.mean(0)
    expected = np.sqrt((centred @ np.linalg.inv(np.cov(values.T)) * centred).sum(1))
    found = -SubspaceOutliers().fit(values).score_samples(values)
    assert np.corrcoef(found, expected)[0, 1] > 0.9


def test_contamination_sparse_input_and_explanations():
    values, _ = table()
    assert (SubspaceOutliers(contamination=0.2).fit_predict(values) < 0).mean() == 0.2
    thin = np.maximum(values - 1e4, 0)
    found = SubspaceOutliers().fit(sparse.csc_array(thin)).score_samples(sparse.csr_array(thin))
    np.testing.assert_allclose(found, SubspaceOutliers().fit(thin).score_samples(thin), rtol=1e-5)
    frame = pd.DataFrame(values, columns=[f"x{at}" for at in range(20)])
    model, row = SubspaceOutliers().fit(frame), frame.iloc[[1]].copy()
    row["x7"] += 4 * frame["x7"].std()
    assert model.predict(row) == -1
    assert model.explain(row).abs().idxmax(axis=1).item() == "x7"


def test_in_a_pipeline_and_a_grid_search():
    values, odd = table(kind="alike")
    pipeline = make_pipeline(StandardScaler(), SubspaceOutliers())
    search = GridSearchCV(
        pipeline, {"subspaceoutliers__ridge": [1e3, 0.05]}, scoring="roc_auc", cv=2
    )
    assert search.fit(values, np.where(odd, -1, 1)).best_score_ > 0.99


def test_bad_input_names_the_remedy():
    values, _ = table()
    model, values[3, 3] = SubspaceOutliers().fit(values), np.inf
    for call in (model.predict, model.fit, SubspaceOutliers(contamination=0.9).fit):
        with pytest.raises(ValueError, match=r"infinity|contamination must"):
            call(values)


CLEAN = {
    "normal": lambda draw, n: draw.normal(size=(n, 6)),
    "skewed": lambda draw, n: draw.lognormal(size=(n, 4)),
    "counts": lambda draw, n: draw.poisson([0.3, 2, 9], (n, 3)),
    "rounded": lambda draw, n: draw.normal(0, 0.8, (n, 3)).round(),
    "repeated": lambda draw, n: draw.normal(size=(15, 4))[draw.integers(15, size=n)],
    "two modes": lambda draw, n: draw.normal(size=(n, 4)) + 15 * (draw.random((n, 1)) < 0.4),
    "yes or no": lambda draw, n: np.c_[draw.normal(size=(n, 3)), draw.random(n) < 0.15],
    "gaps": lambda draw, n: np.where(draw.random((n, 8)) < 0.15, np.nan, draw.normal(size=(n, 8))),
}


@pytest.mark.parametrize("kind", CLEAN)
def test_new_clean_rows_raise_few_alarms_and_far_ones_are_found(kind):
    old, new = np.split(CLEAN[kind](np.random.default_rng(1), 8000).astype(float), 2)
    model = SubspaceOutliers().fit(old)
    assert (model.predict(new) < 0).mean() <= 0.025
    new[:, 0] = 10 * np.nanmax(old)
    assert (model.predict(new) < 0).all()


def test_a_small_tables_threshold_holds_for_new_rows():
    tables = np.random.default_rng(0).normal(size=(10, 340, 8))
    assert (
        np.mean([SubspaceOutliers().fit(each[:40]).predict(each[40:]) < 0 for each in tables])
        < 0.04
    )


def test_broken_sums_changed_constants_and_rows_between_modes_are_odd():
    draw = np.random.default_rng(0)
    parts = draw.normal(50, 5, (900, 4)) + 100 * (np.arange(900)[:, None] % 2)
    rows = np.c_[parts, parts.sum(1), np.full(900, 12.0)]
    odd = np.array([rows[0] * [1, 1, 1, 1, 1.02, 1], rows[0] * [1, 1, 1, 1, 1, 0.5], rows.mean(0)])
    assert SubspaceOutliers().fit(rows).predict(odd).tolist() == [-1, -1, -1]


def test_many_far_rows_get_a_warning_that_names_contamination():
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(600, 10))
    rows[:180] *= draw.uniform(2, 9, (180, 1))
    with pytest.warns(DataWarning, match="contamination"):
        SubspaceOutliers().fit(rows)


def test_a_dataframe_works_as_it_comes():
    draw = np.random.default_rng(0)
    kinds = draw.choice(["van", "car", "bike"], 900)
    weights = pd.Series(kinds).map({"van": 3000, "car": 1300, "bike": 15}) + draw.normal(0, 5, 900)
    frame = pd.DataFrame({"kind": kinds, "weight": weights, "paid": draw.random(900) < 0.3})
    frame["stops"] = pd.array(draw.poisson(3, 900), "Int64")
    frame.loc[::17, "stops"] = pd.NA
    model, row = SubspaceOutliers().fit(frame), frame.iloc[[1]].assign(stops=60)
    assert (model.predict(frame) < 0).mean() < 0.03 and model.predict(row) == -1
    assert model.explain(row).abs().idxmax(axis=1).item() == "stops"
    for name, values in (
        ("day", pd.date_range("2026", periods=900)),
        ("note", "van " + weights.astype(str)),
    ):
        with pytest.raises(ValueError, match=name):
            model.fit(frame.assign(**{name: values}))


@pytest.mark.parametrize("features", [8, 20, 60])
def test_robust_pca_repairs_cells_in_mixed_units(features):
    draw = np.random.default_rng(features)
    loadings, units = draw.normal(size=(2, features)), 10 ** draw.uniform(-2, 2, features)
    clean = draw.normal(size=(1600, 2)) @ loadings
    wrong, gaps = draw.random((2, *clean.shape)) < 0.04
    rows = clean + draw.normal(0, 0.05, clean.shape) + wrong * draw.choice([-9, 7], clean.shape)
    old, new = np.split(np.where(gaps, np.nan, (rows + 300) * units), 2)
    model = RobustPCA().fit(old)
    assert model.n_components_ == 2
    assert subspace_angles((model.components_ / units).T, loadings.T).max() < 0.03
    for found in (model.reconstruct(new), model.inverse_transform(model.transform(new))):
        assert np.quantile(abs(found / units - 300 - clean[800:]), 0.98) < 0.2
    assert (model.flag(new) != (wrong & ~gaps)[800:]).mean() < 0.005


def test_on_clean_rows_robust_pca_is_pca_and_keeps_names():
    draw = np.random.default_rng(0)
    rows = draw.normal(size=(900, 3)) * [4, 2, 1] @ draw.normal(size=(3, 12)) + draw.normal(
        5, 0.1, (900, 12)
    )
    frame = pd.DataFrame(rows, columns=list("abcdefghijkl"), index=np.arange(900) * 2)
    ours, plain = (
        make_pipeline(StandardScaler(), kind(3)).set_output(transform="pandas").fit(frame)
        for kind in (RobustPCA, PCA)
    )
    found = ours.transform(frame)
    assert list(found) == ["robustpca0", "robustpca1", "robustpca2"] and found.index.equals(
        frame.index
    )
    np.testing.assert_allclose(found, plain.transform(frame), atol=0.05)
    np.testing.assert_allclose(
        ours[1].explained_variance_ratio_, plain[1].explained_variance_ratio_, atol=1e-3
    )
