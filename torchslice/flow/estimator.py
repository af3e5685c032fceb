"""SlicedFlow as a scikit-learn estimator. Only this module needs scikit-learn."""

from __future__ import annotations

from importlib import import_module
from typing import Any, Self

import numpy as np
import torch
from torch.distributions import Independent, Normal

from torchslice._core.checks import check_count
from torchslice._core.numerics import check_unmasked
from torchslice._core.pickling import Stored
from torchslice.flow.module import SlicedFlow
from torchslice.laws.tables import is_table

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "FlowEstimator needs scikit-learn 1.6 or later: pip install 'torchslice[sklearn]'"
    ) from error

_FLOATS = [np.float64, np.float32]


class FlowEstimator(Stored, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A density estimator, and a transformer that makes rows standard normal.

    The arguments are those of `SlicedFlow`, with `random_state` for its seed. Every method takes
    its `context`, whose class labels may also be text. `flow_` is the fitted `SlicedFlow`, from
    noise to the data.

    >>> rows = np.random.default_rng(0).lognormal(size=(500, 2))
    >>> model = FlowEstimator(random_state=0).fit(rows)
    >>> np.allclose(model.inverse_transform(model.transform(rows)), rows), model.sample(3).shape
    (True, (3, 2))
    """

    def __init__(
        self,
        *,
        max_layers: int = 400,
        tolerance: float = 0.1,
        shortest: bool = False,
        progress: bool = False,
        random_state: Any = None,
    ) -> None:
        self.max_layers = max_layers
        self.tolerance = tolerance
        self.shortest = shortest
        self.progress = progress
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, context: Any = None) -> Self:
        """Fit the law of the rows. `y` is ignored, as by every unsupervised estimator."""
        check_unmasked(context, "context")
        rows = validate_data(self, _unmasked(X), dtype=_FLOATS, ensure_min_samples=2)
        options = self.get_params()
        seed = int(check_random_state(options.pop("random_state")).randint(2**31 - 1))
        labels = _text_labels(context)
        self.labels_ = None if labels is None else np.unique(labels)
        noise = Independent(Normal(torch.zeros(rows.shape[1], device="cpu"), 1), 1)
        self.flow_ = SlicedFlow(seed, **options).fit(noise, rows, context=self._numbered(context))
        self.converged_ = self.flow_.converged
        return self

    def fit_transform(self, X: Any, y: Any = None, *, context: Any = None) -> Any:
        return self.fit(X, context=context).transform(X, context=context)

    def transform(self, X: Any, *, context: Any = None) -> Any:
        """The standard normal rows that stand for these."""
        return self._applied("inverse", self._rows(X), context)

    def inverse_transform(self, X: Any, *, context: Any = None) -> Any:
        """The rows that these standard normal ones stand for. A DataFrame stays one."""
        check_is_fitted(self)
        if not (is_table(X) and hasattr(self, "feature_names_in_")):
            return self._applied("forward", check_array(_unmasked(X), dtype=_FLOATS), context)
        rows = self._applied("forward", self._rows(X), context)
        return self._named(rows, getattr(X, "index", None))

    def score_samples(self, X: Any, *, context: Any = None) -> np.ndarray:
        """The log density of each row."""
        return self._applied("log_prob", self._rows(X), context)

    def score(self, X: Any, y: Any = None, *, context: Any = None) -> float:
        """The mean log density of the rows."""
        return float(self.score_samples(X, context=context).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None, *, context: Any = None) -> Any:
        """New rows, as a pandas DataFrame if the fitted columns had names."""
        check_is_fitted(self)
        shape = check_count(n_samples, "n_samples", minimum=0), self.n_features_in_
        noise = check_random_state(random_state).standard_normal(shape)
        return self._named(self._applied("forward", noise, context), None)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "flow_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, _unmasked(X), dtype=_FLOATS, reset=False)

    def _applied(self, method: str, rows: np.ndarray, context: Any) -> np.ndarray:
        return getattr(self.flow_, method)(rows, context=self._numbered(context)).numpy(force=True)

    def _named(self, rows: np.ndarray, index: Any) -> Any:
        if not hasattr(self, "feature_names_in_"):
            return rows
        return import_module("pandas").DataFrame(rows, index, self.feature_names_in_)

    def _numbered(self, context: Any) -> Any:
        """The context, with text labels replaced by their places in `labels_`."""
        check_unmasked(context, "context")
        if self.labels_ is None or context is None:
            return context
        labels = np.asarray(context).astype(str)
        if len(unknown := np.setdiff1d(labels, self.labels_)):
            raise ValueError(
                f"context has the class {str(unknown[0])!r}, but the fit saw only "
                f"{self.labels_[:12].tolist()}."
            )
        return np.searchsorted(self.labels_, labels)


def _unmasked(X: Any) -> Any:
    """scikit-learn's readers drop a mask, so it is refused before they see it."""
    check_unmasked(X, "X")
    return X


def _text_labels(context: Any) -> np.ndarray | None:
    if context is None or isinstance(context, torch.Tensor):
        return None
    cells = np.asarray(context)
    is_text = [isinstance(cell, str) for cell in cells.flat] if cells.dtype.kind in "OUT" else []
    if any(is_text) and not all(is_text):
        raise ValueError(
            "context mixes text with numbers or missing cells. Pass one complete column of labels, "
            "or floats only."
        )
    return cells.astype(str) if any(is_text) else None
