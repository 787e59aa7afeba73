"""The words and places that the writer and the reader of a workbook agree on."""

import re

from anova_gpu.scorecard.contents import Header

FRONT, INTERCEPT, GROUPS, SETTINGS = "scorecard", "intercept", "groups", "settings"
SHEET = "sheet"  # heads the front's list of tables
EDGE, LABEL, WEIGHT, AS_SAVED = "edge", "label", "weight", "as saved"
# An axis has two columns: one of these rules, and the edge or label that it is about.
LOWEST, FROM, EXACTLY, MISSING = "lowest", "from", "exactly", "missing"
IS, IN_GROUP, OTHER = "is", "in group", "other"
NUMBER_LABELS = "number_labels"  # in the settings
EMPTY_TEXT = "\0"  # stands for that label, since an empty cell is a mistake

# What spreadsheets refuse or change, spaces that nobody would see, and what looks like an escape.
_FRAGILE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]|^\s|\s\Z"
    r"|_(?=x[0-9A-Fa-f]{4}_)|x(?=005F_)|\\(?=u)"
)
_ESCAPE = re.compile(r"\\u([0-9a-f]{4})")


def value_titles(header: Header) -> list[str]:
    if header.classes is None or not header.class_axis:
        return ["value"]
    return [f"value: {label}" for label in header.classes.tolist()]


def escape(text: str) -> str:
    return _FRAGILE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def unescape(text: str) -> str:
    return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text.strip())
