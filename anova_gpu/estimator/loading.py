"""`load`."""

from anova_gpu.approximation import expansion_file
from anova_gpu.approximation.expansion import Expansion, read_expansion
from anova_gpu.boundary.files import archive_kind
from anova_gpu.boundary.locations import FileOrPath, readable
from anova_gpu.estimator.classifier import ANOVAClassifier
from anova_gpu.estimator.regressor import ANOVARegressor
from anova_gpu.estimator.saved_files import read_saved
from anova_gpu.scorecard.card import Scorecard


def load(path: FileOrPath) -> ANOVARegressor | ANOVAClassifier | Scorecard | Expansion:
    """Open what a `save` of this or any earlier release wrote. It holds no code, and none is run.

    Args:
        path: A model file, an expansion's, or a scorecard's workbook or JSON; as a path, a URL
            or an open file.

    Returns:
        The fitted model, expansion or scorecard. One that had a GPU gets `device="auto"`.

    Examples:
        >>> X, y = ag.datasets.friedman1(500, seed=0)
        >>> ag.ANOVARegressor(max_order=1).fit(X, y).save("friedman.anova")
        >>> ag.load("friedman.anova").predict(X).shape
        (500,)
    """
    file = readable(path)
    if archive_kind(file) == expansion_file.KIND:
        return read_expansion(file)
    return load_for_tables(file)


def load_for_tables(source: FileOrPath) -> ANOVARegressor | ANOVAClassifier | Scorecard:
    """Open a model or a scorecard. An expansion knows no columns, and is refused."""
    path = readable(source)
    model, parameters = read_saved(path)
    if isinstance(model, Scorecard):
        return model
    kind = ANOVARegressor if model.classes is None else ANOVAClassifier
    if odd := parameters.keys() - kind().get_params().keys():
        raise ValueError(f"{path} is damaged (it has a parameter {odd.pop()!r}); copy it again")
    return kind(**parameters)._adopt(model)
