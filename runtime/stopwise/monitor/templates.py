"""The placeholders of annotations, spelt as in Prometheus's rules: `{{ $labels.host }}`, `{{ $value }}`."""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote_plus

_PLACEHOLDER = re.compile(r"\{\{(.*?)(?:\}\}|\Z)", re.DOTALL)
_CONTENT = re.compile(
    r"\s*[$.]?(?:[Ll]abels\.(?P<label>\w+)|(?P<level>[Vv]alue|level)|expected)\s*(?P<escaped>\|\s*urlquery\s*)?",
    re.ASCII,
)


def check_template(text: str) -> str:
    for placeholder in _PLACEHOLDER.finditer(text):
        if not (placeholder[0].endswith("}}") and _CONTENT.fullmatch(placeholder[1])):
            raise ValueError(
                f"{placeholder[0][:60]!r} is not known. Use {{{{ $labels.NAME }}}}, {{{{ $level }}}} or "
                "{{ $expected }}, with | urlquery inside the braces for a part of an address."
            )
    return text


def filled(templates: Mapping[str, str], labels: Mapping[str, str], figures: Sequence[str] | None) -> dict[str, str]:
    """`figures` are the level and the expected value. Without them, the templates that name one are left out.

    A label that the alert lacks gives nothing. What is filled in is text, and is not looked at again.
    """
    level, expected = figures or ("", "")

    def content(placeholder: re.Match[str]) -> str:
        asked = _asked(placeholder)
        text = labels.get(asked["label"], "") if asked["label"] else level if asked["level"] else expected
        return quote_plus(text) if asked["escaped"] else text

    return {
        name: _PLACEHOLDER.sub(content, template)
        for name, template in templates.items()
        if figures or all(_asked(placeholder)["label"] for placeholder in _PLACEHOLDER.finditer(template))
    }


def _asked(placeholder: re.Match[str]) -> re.Match[str]:
    asked = _CONTENT.fullmatch(placeholder[1])
    assert asked
    return asked
