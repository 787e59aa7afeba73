"""`load`."""

from anova_gpu.boundary.files import FilePath
from anova_gpu.estimator import storage
from anova_gpu.estimator.classifier import ANOVAClassifier
from anova_gpu.estimator.regressor import ANOVARegressor


def load(path: FilePath) -> ANOVARegressor | ANOVAClassifier:
    """Open a file that `save` wrote. It holds no code, and none is run."""
    model, parameters = storage.read(path)
    kind = ANOVARegressor if model.classes is None else ANOVAClassifier
    if odd := parameters.keys() - kind().get_params().keys():
        raise ValueError(f"{path} is damaged (it has a parameter {odd.pop()!r}); copy it again")
    return kind(**parameters)._adopt(model)
