"""The scorecard as an ONNX graph, in double precision."""

from typing import Any

import numpy as np

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.files import replacing
from anova_gpu.boundary.locations import FilePath
from anova_gpu.boundary.warning import warn
from anova_gpu.features.columns import CATEGORY
from anova_gpu.scorecard.card_axes import Axis, Bands, Input, Labels
from anova_gpu.scorecard.card_tables import LOG
from anova_gpu.scorecard.contents import Contents
from anova_gpu.scorecard.label_forms import LabelForms

_ML_DOMAIN, _ML_OPERATORS = "ai.onnx.ml", 2
# Of the file and its operators: old enough for any runtime in use, and the first that can trim.
_OLD_VERSIONS, _TRIMMING_VERSIONS = (8, 17), (9, 20)
_ROWS, _GAP_BESIDE_EMPTY = "rows", "(missing)"


def write(path: FilePath, contents: Contents) -> None:
    header = contents.header
    offset = header.offset and (header.offset.column or "offset")
    types: dict[str, type] = {
        name: str if column.kind == CATEGORY else float for name, column in header.columns.items()
    }
    results = ["prediction"] + ["probabilities"] * (header.classes is not None)
    for name in [*results, *filter(None, [offset])]:
        if name in types or (name == offset and name in results):
            raise ValueError(
                f"ONNX needs the name {name!r}, which a column has; rename it and refit"
            )
    types |= {offset: float} if offset else {}
    for card_input in contents.inputs_in_use:
        if _has_empty_label(contents.forms_of(card_input)):
            warn(
                f"column {card_input.column!r} has an empty label, so in ONNX that cannot stand "
                f"for a gap; pass {_GAP_BESIDE_EMPTY!r} for one"
            )
    graph = _Graph(types)
    scores = _scores(graph, contents)
    if offset:
        scores = graph.node("Add", scores, graph.column(offset))
    _add_outputs(graph, contents, scores)
    with replacing(path) as temporary:
        temporary.write_bytes(graph.model().SerializeToString())


def _has_empty_label(forms: LabelForms) -> bool:
    return forms.feature.codes_of([""])[0] >= 0


class _Graph:
    def __init__(self, types: dict[str, type]) -> None:
        self._onnx = import_extra("onnx", "export")
        self._inputs = [self._value(name, np.dtype(kind), [_ROWS]) for name, kind in types.items()]
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._outputs: list[Any] = []
        self._prefix = "_" * (1 + max(len(name) - len(name.lstrip("_")) for name in types))

    def node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._prefix}{operator}_{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def constant(self, values: Any, dtype: Any = float) -> str:
        name = f"{self._prefix}constant_{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.array(values, dtype), name))
        return name

    def column(self, vector: str) -> str:
        return self.node("Unsqueeze", vector, self.constant([1], np.int64))

    def output(self, name: str, value: str, dtype: Any, *shape: int) -> None:
        self._nodes.append(self._onnx.helper.make_node("Identity", [value], [name]))
        self._outputs.append(self._value(name, np.dtype(dtype), [_ROWS, *shape]))

    def trimmed(self, texts: str) -> str:
        """A split into at most one part drops the outer spaces, but gives no part for a blank."""
        parts = f"{self._prefix}parts_{len(self._nodes)}"
        outputs = [parts, f"{parts}_counts"]
        self._nodes.append(self._onnx.helper.make_node("StringSplit", [texts], outputs, maxsplit=0))
        blanks = self.node(
            "Expand", self.constant("", object), self.node("Shape", self.column(texts))
        )
        both = self.node("Concat", parts, blanks, axis=1)
        return self.node("Gather", both, self.constant(0, np.int64), axis=1)

    def whole(self, value: str) -> str:
        return self.node("Cast", value, to=self._onnx.TensorProto.INT64)

    def model(self) -> Any:
        helper = self._onnx.helper
        graph = helper.make_graph(
            self._nodes, "scorecard", self._inputs, self._outputs, self._constants
        )
        trims = any(node.op_type == "StringSplit" for node in self._nodes)
        of_file, of_operators = _TRIMMING_VERSIONS if trims else _OLD_VERSIONS
        operators = [
            helper.make_opsetid("", of_operators),
            helper.make_opsetid(_ML_DOMAIN, _ML_OPERATORS),
        ]
        return helper.make_model(
            graph, producer_name="anova-gpu", ir_version=of_file, opset_imports=operators
        )

    def _value(self, name: str, dtype: np.dtype, shape: list[Any]) -> Any:
        helper = self._onnx.helper
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(object) if dtype.kind == "U" else dtype)
        return helper.make_tensor_value_info(name, kind, shape)


def _scores(graph: _Graph, contents: Contents) -> str:
    """Add the nodes that sum the tables, as (rows, predictors)."""
    inputs = {card_input: _input(graph, card_input) for card_input in contents.inputs_in_use}
    rows = graph.node(
        "Shape", contents.encoder.names[0] if not inputs else next(iter(inputs.values()))
    )
    shape = graph.node("Concat", rows, graph.constant([1], np.int64), axis=0)
    scores = graph.node("Expand", graph.constant(contents.intercept), shape)
    cells: dict[Axis, str] = {}
    for table in contents.tables:
        for axis in (axis for axis in table._axes if axis not in cells):
            cells[axis] = graph.column(_cells(graph, contents, axis, inputs[axis.input]))
        places = [cells[axis] for axis in table._axes]
        values = graph.constant(table.values.reshape(*table.weights.shape, -1))
        found = graph.node("GatherND", values, graph.node("Concat", *places, axis=1))
        scores = graph.node("Add", scores, found)
    return scores


def _input(graph: _Graph, card_input: Input) -> str:
    if card_input.cycle is None:
        return card_input.column
    period, origin, unit = map(graph.constant, card_input.cycle)
    shifted = graph.node("Sub", card_input.column, origin)
    turns = graph.node("Floor", graph.node("Div", shifted, period))
    return graph.node("Div", graph.node("Sub", shifted, graph.node("Mul", turns, period)), unit)


def _cells(graph: _Graph, contents: Contents, axis: Axis, values: str) -> str:
    if isinstance(axis, Bands):
        return _bands(graph, axis, values)
    return _groups(graph, axis, contents.forms_of(axis.input), values)


def _bands(graph: _Graph, axis: Bands, values: str) -> str:
    """Add the nodes that find the band: the number of edges that a value has reached."""
    reached = graph.node(
        "GreaterOrEqual", graph.column(values), graph.constant([*axis.edges, np.nan])
    )
    cells = graph.node("ReduceSum", graph.whole(reached), graph.constant([1], np.int64), keepdims=0)
    for code, cell in axis.exact_cells().items():
        is_code = graph.node("Equal", values, graph.constant(code))
        cells = graph.node("Where", is_code, graph.constant(cell, np.int64), cells)
    is_there = graph.node("Equal", values, values)
    return graph.node("Where", is_there, cells, graph.constant(len(axis) - 1, np.int64))


def _groups(graph: _Graph, axis: Labels, forms: LabelForms, values: str) -> str:
    spellings = forms.spellings()
    gap = _GAP_BESIDE_EMPTY if _has_empty_label(forms) else ""
    cells = forms.cells(axis, spellings | {gap: np.nan})
    if not axis.input.ignores_padding:
        return _encode(graph, values, cells, axis.n_ordered)
    found = _encode(graph, graph.trimmed(values), cells, axis.n_ordered)
    if not (padded := {text: cell for text, cell in cells.items() if text != text.strip(" ")}):
        return found
    exact = _encode(graph, values, padded, -1)
    return graph.node("Where", graph.node("Less", exact, graph.constant(0, np.int64)), found, exact)


def _encode(graph: _Graph, values: str, cells: dict[str, int], default: int) -> str:
    return graph.node(
        "LabelEncoder",
        values,
        domain=_ML_DOMAIN,
        keys_strings=list(cells),
        values_int64s=list(cells.values()),
        default_int64=default,
    )


def _add_outputs(graph: _Graph, contents: Contents, scores: str) -> None:
    if (classes := contents.header.classes) is None:
        sums = graph.node("Squeeze", scores, graph.constant([1], np.int64))
        is_log = contents.header.link.name == LOG
        graph.output("prediction", graph.node("Exp", sums) if is_log else sums, float)
        return
    if len(classes) == 2:  # the first class has the score 0
        scores = graph.node("Mul", scores, graph.constant([0, 1]))
    labels = _as_onnx_type(classes)
    numbers = graph.node("ArgMax", scores, axis=1, keepdims=0)
    found = graph.node("Gather", graph.constant(labels, labels.dtype), numbers)
    graph.output("prediction", found, labels.dtype)
    graph.output("probabilities", graph.node("Softmax", scores, axis=1), float, len(classes))


def _as_onnx_type(classes: np.ndarray) -> np.ndarray:
    """Keep truth values and numbers as they are, and turn all else into text."""
    labels = np.array(classes.tolist())
    return (
        labels if labels.dtype.kind in "bif" else np.array(list(map(str, classes.tolist())), object)
    )
