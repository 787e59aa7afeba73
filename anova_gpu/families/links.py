"""How the sum of a model's terms becomes its mean. Arrays have the predictors first."""

from types import ModuleType

from anova_gpu.backends import Array


class Link:
    """The identity. The methods on log responses serve the others, whose means are positive."""

    adds_up = True  # the terms add up to the prediction itself
    multiplies = False  # each term is a factor of it

    def mean(self, values: Array, xp: ModuleType) -> Array:
        """Turn a single predictor's values into means."""
        return values

    def mean_slopes(self, values: Array, slopes: list[Array], xp: ModuleType) -> list[Array]:
        """Turn each predictor's slopes (columns, rows) into those of the mean."""
        return slopes

    def log_responses(self, values: Array, xp: ModuleType) -> Array:
        return values

    def log_response_slopes(self, logs: Array, slopes: Array, xp: ModuleType) -> Array:
        return slopes

    def from_log_responses(self, logs: Array) -> Array:
        """Undo `log_responses`. The map is linear, so it serves their slopes too."""
        return logs


class LogLink(Link):
    adds_up = False
    multiplies = True

    def mean(self, values: Array, xp: ModuleType) -> Array:
        return xp.exp(values)

    def mean_slopes(self, values: Array, slopes: list[Array], xp: ModuleType) -> list[Array]:
        return [slopes[0] * xp.exp(values)]


class LogitLink(Link):
    """A score for each class; or for two, the log odds of the second."""

    adds_up = False

    def mean_slopes(self, values: Array, slopes: list[Array], xp: ModuleType) -> list[Array]:
        logs = log_chances(values, xp)
        of_logs = self.log_response_slopes(logs, xp.stack(slopes), xp)
        return list(xp.exp(logs)[:, None] * of_logs)[-len(slopes) :]

    def log_responses(self, values: Array, xp: ModuleType) -> Array:
        return log_chances(values, xp)

    def log_response_slopes(self, logs: Array, slopes: Array, xp: ModuleType) -> Array:
        """Give the slopes (classes, columns, ...) of the `logs`, from those of their scores."""
        if len(slopes) == 1:
            slopes = xp.concatenate([xp.zeros_like(slopes), slopes])
        return slopes - (xp.exp(logs)[:, None] * slopes).sum(axis=0)

    def from_log_responses(self, logs: Array) -> Array:
        return logs[1:] - logs[:1] if len(logs) == 2 else logs - logs.mean(axis=0)


def log_chances(scores: Array, xp: ModuleType) -> Array:
    """Turn a score for each class, or the log odds of the second of two, into log chances."""
    if len(scores) == 1:
        scores = xp.concatenate([xp.zeros_like(scores), scores])
    scores = scores - scores.max(axis=0)
    return scores - xp.log(xp.exp(scores).sum(axis=0))
