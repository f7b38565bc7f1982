"""talglm's classifier in a dask-ml pipeline, with a search over the penalty. Needs the extra `ml`.

python examples/dask_ml_pipeline.py [--rows N]
"""

import argparse

import dask.array as da
from dask_ml.model_selection import GridSearchCV, train_test_split
from dask_ml.preprocessing import StandardScaler
from sklearn.pipeline import Pipeline

from talglm.estimators import GLMClassifier

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=1_000_000)
rows = parser.parse_args().rows

random = da.random.default_rng(0)
X = random.normal(size=(rows, 12), chunks=(rows // 4, -1))
y = (X[:, 0] - 0.5 * X[:, 1] > random.logistic(size=rows, chunks=rows // 4)).astype(int)
X, y = X.persist(), y.persist()
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)

pipeline = Pipeline([("scale", StandardScaler()), ("glm", GLMClassifier(l1_ratio=1.0))])
search = GridSearchCV(pipeline, {"glm__alpha": [0.1, 0.01, 0.001]}, cv=3).fit(X_train, y_train)
print("Best:", search.best_params_)
print("Coefficients:", search.best_estimator_["glm"].coef_.round(2))
print(f"Accuracy on held-out rows: {search.best_estimator_.score(X_test, y_test):.3f}")
