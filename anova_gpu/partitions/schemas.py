"""One Arrow type for a column whose parts are stored in different ones."""

from collections.abc import Sequence
from typing import Any

from anova_gpu.boundary.extras import import_extra


def common_schema(schemas: Sequence[Any]) -> Any:
    """For each column the type that holds all the parts' values; text if no other does."""
    arrow, fields = import_extra("pyarrow", "parquet"), []
    for name in schemas[0].names:
        types = list(dict.fromkeys(schema.field(name).type for schema in schemas))
        plain = [own.value_type if arrow.types.is_dictionary(own) else own for own in types]
        dated = [own for own in plain if arrow.types.is_timestamp(own)]
        if dated and all(map(arrow.types.is_temporal, plain)):
            plain = [arrow.timestamp("us", dated[0].tz)]
        plain = [arrow.int8() if own == arrow.bool_() else own for own in plain]
        try:
            singles = [arrow.schema([(name, own)]) for own in (types if len(types) == 1 else plain)]
            fields.append(arrow.unify_schemas(singles, promote_options="permissive").field(0))
        except arrow.ArrowException:
            fields.append(arrow.field(name, arrow.large_string()))
    return arrow.schema(fields)


def conformed(table: Any, schema: Any) -> Any:
    """A column that is empty here takes any type."""
    arrow, compute = import_extra("pyarrow", "parquet"), import_extra("pyarrow.compute", "parquet")

    def cast(column: Any, wanted: Any) -> Any:
        if (
            column.type != wanted
            and not compute.any(compute.invert(column.is_null(nan_is_null=True))).as_py()
        ):
            return arrow.nulls(len(column), wanted)
        return column.cast(wanted, safe=False)

    return arrow.table([cast(table[field.name], field.type) for field in schema], schema=schema)
