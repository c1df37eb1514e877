"""The estimator for tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from torchacos.sklearn import SubspaceOutliers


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
def test_scikit_learns_own_checks():
    results = check_estimator(SubspaceOutliers())
    assert sum(each["status"] == "passed" for each in results) > 40
    check_dataframe_column_names_consistency("SubspaceOutliers", SubspaceOutliers())


@pytest.mark.parametrize("kind", ["plain", "heavy tails", "alike", "missing", "constant"])
@pytest.mark.parametrize("features", [20, 1500])
def test_the_defaults_cope_with_mixed_units_and(kind, features):
    values, odd = table(600, features, kind)
    model = SubspaceOutliers(sketch_size=100).fit(values[:400])
    assert roc_auc_score(odd[400:], -model.score_samples(values[400:])) > 0.98
    flagged = model.predict(values[400:]) < 0
    assert flagged[odd[400:]].mean() > 0.85
    assert flagged[~odd[400:]].mean() < 0.08


def test_without_the_robust_step_it_is_a_mahalanobis_distance():
    values = np.random.RandomState(0).normal(size=(4000, 2)) @ [[1, 1], [0, 2]]
    centred = values - values.mean(0)
    expected = np.sqrt((centred @ np.linalg.inv(np.cov(values.T)) * centred).sum(1))
    found = -SubspaceOutliers(keep=1.0, ridge=1e-9).fit(values).score_samples(values)
    np.testing.assert_allclose(found, expected, rtol=3e-3)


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
    search = GridSearchCV(pipeline, {"subspaceoutliers__keep": [1.0, 0.7]}, scoring="roc_auc", cv=2)
    assert search.fit(values, np.where(odd, -1, 1)).best_params_ == {"subspaceoutliers__keep": 0.7}
    assert search.best_score_ > 0.99


def test_bad_input_names_the_remedy():
    values, _ = table()
    model, values[3, 3] = SubspaceOutliers().fit(values), np.inf
    for call in (model.predict, model.fit, SubspaceOutliers(contamination=0.9).fit):
        with pytest.raises(ValueError, match=r"infinity|contamination must"):
            call(values)
