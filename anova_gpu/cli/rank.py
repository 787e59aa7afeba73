"""`anova-gpu rank`."""

import json
from argparse import Namespace
from typing import Any

from anova_gpu.boundary.extras import import_extra
from anova_gpu.estimator.loading import load_for_tables
from anova_gpu.scorecard.card import Scorecard


def run(arguments: Namespace) -> None:
    model = load_for_tables(arguments.model)
    if arguments.effects:
        _write_effects(model, arguments)
    if isinstance(model, Scorecard):
        if arguments.json:
            raise ValueError("a scorecard has no importances; give its model, or omit --json")
        print(model.summary())
        return
    if not arguments.json:
        print(model.summary(top=max(model.n_features_in_, 12)))
        return
    fitted = model._model
    names, shares = fitted.encoder.names, fitted.importances.tolist()
    ranking = sorted(zip(names, shares, strict=True), key=lambda pair: -pair[1])
    terms = zip(fitted.spreads, model.term_importances_.values(), strict=True)
    result = {
        "features": [{"name": name, "importance": share} for name, share in ranking],
        "terms": [
            {"columns": [names[c] for c in term], "importance": share} for term, share in terms
        ],
    }
    groups = [[names[column] for column in group] for group in fitted.groups]
    print(json.dumps(result | {"groups": groups} if groups else result, indent=2))


def _write_effects(model: Any, arguments: Namespace) -> None:
    import_extra("pyarrow", "tables")  # the rest of the command does without it
    from anova_gpu.cli.effect_file import effect_tables
    from anova_gpu.cli.operands import check_outputs
    from anova_gpu.tables.writing import check_output_name, write_table

    if isinstance(model, Scorecard):
        raise ValueError("a scorecard has tables, which export writes; give its model to --effects")
    check_outputs([arguments.model], [arguments.effects])
    check_output_name(arguments.effects, "--effects")
    write_table(arguments.effects, effect_tables(model._model))
