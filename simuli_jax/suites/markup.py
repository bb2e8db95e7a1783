"""XML and HTML are built as trees, so that no name can become markup."""

import re
from typing import Any
from xml.etree.ElementTree import Element, SubElement

# What XML 1.0 cannot hold, even escaped.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def add(parent: Element, tag: str, text: str = "", /, **attributes: Any) -> Element:
    """An attribute's underscores become hyphens, and a last one is dropped, as in `class_`."""
    names = {k.rstrip("_").replace("_", "-"): _legal(str(v)) for k, v in attributes.items()}
    child = SubElement(parent, tag, names)
    child.text = _legal(text)
    return child


def _legal(text: str) -> str:
    return _FORBIDDEN.sub(lambda match: ascii(match[0])[1:-1], text)
