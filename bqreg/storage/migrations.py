"""The tree of an earlier format, rewritten as the next format has it."""

from collections.abc import Callable
from typing import Any

from bqreg.storage.classes import RESULT_OF

_CONTAINERS = ("tuple", "set", "frozenset")
_FROM_TEXT = ("float", "timestamp", "date", "timedelta")
_FORMAT_2_RESULTS = ("BinaryResult", "CensoredResult", "CountResult", "SurvivalResult")
_FORMAT_2_COLUMNS = ("lower", "upper", "event")


def _from_format_1(node: Any) -> Any:
    """Format 1 held cautions as text, and encoded the values inside a frame twice."""
    if isinstance(node, list):
        return list(map(_from_format_1, node))
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "frame":
        return {"frame": _frame(dict(content["dict"]))}
    if kind != "object":
        return content if kind == "time" else {kind: _from_format_1(content)}
    fields = {key: _from_format_1(item) for key, item in content[1].items()}
    if "cautions" in fields:
        cautions = [{"kind": "other", "message": text} for text in fields["cautions"]["tuple"]]
        fields["cautions"] = {"tuple": [{"object": ["Caution", caution]} for caution in cautions]}
    return {"object": [content[0], fields]}


def _frame(frame: dict[str, Any]) -> Any:
    recipe, design = (
        dict(_without_outer_encoding(frame["recipe"])["dict"]),
        _without_outer_encoding(frame["design"]),
    )
    design["object"][1]["terms"] = recipe["terms"]
    frame["recipe"], frame["design"] = {"object": ["Recipe", recipe | {"is_format_1": True}]}, design
    frame["context"] = {"dict": [[name, _labels(entry)] for name, entry in frame["context"]["dict"]]}
    frame["index"], frame["columns"] = _labels(frame["index"]), _labels(frame["columns"])
    return {"dict": [list(item) for item in frame.items()]}


def _labels(node: Any) -> Any:
    """An index, a column or a variable, in which only names, labels and values were encoded twice."""
    if isinstance(node, list):
        return list(map(_labels, node))
    if not isinstance(node, dict) or "dict" not in node:
        return node
    twice = ("name", "labels", "value")
    return {
        "dict": [
            [key, (_without_outer_encoding if key in twice else _labels)(item)] for key, item in node["dict"]
        ]
    }


def _without_outer_encoding(node: Any) -> Any:
    """Take off the outer encoding, which wrapped each {kind: content} as a dict of one item."""
    if isinstance(node, list):
        return list(map(_without_outer_encoding, node))
    if not isinstance(node, dict) or "dict" not in node:
        return node
    ((kind, content),) = node["dict"]
    if kind == "list":
        return _without_outer_encoding(content)
    if kind in (*_CONTAINERS, *_FROM_TEXT, "dict", "objects"):
        return {kind: _without_outer_encoding(content)}
    return {"object": [kind, {key: _without_outer_encoding(item) for key, item in content["dict"]}]}


def _from_format_2(node: Any) -> Any:
    """Format 2 had a field of the design for each column of a response, and a name for each result."""
    if isinstance(node, list):
        return list(map(_from_format_2, node))
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind != "object":
        return {kind: _from_format_2(content)}
    name, fields = content[0], {key: _from_format_2(item) for key, item in content[1].items()}
    if name == "Design":
        columns = [[key, fields.pop(key, None)] for key in _FORMAT_2_COLUMNS]
        fields["response_columns"] = {"dict": [column for column in columns if column[1] is not None]}
    elif name == "PartitionedResult":
        # Single precision was widened with its rounding errors. Other results show that in their rows.
        recipe = dict(fields["frame"]["frame"]["dict"])["recipe"]["object"][1]
        for _, column_type in recipe["types"]["dict"]:
            column_type["object"][1]["are_widened"] = True
    elif name in _FORMAT_2_RESULTS:
        design = dict(fields["frame"]["frame"]["dict"])["design"]["object"][1]
        name = RESULT_OF + design["terms"]["object"][1]["response_kind"]
    return {"object": [name, fields]}


# By the format that each reads.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {1: _from_format_1, 2: _from_format_2}
