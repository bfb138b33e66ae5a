"""The library's messages name keywords. On the command line they must name flags."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

_KEYWORD = re.compile(
    r"`(?P<quoted>\w+)`"
    r"|(?<![\w/.\\-])(?P<bare>[a-z]+(?:_[a-z]+)+\b(?![./\\]\w)|[a-z]+(?==))"
    r"""(?P<equals>=(?:(?P<truth>True|False|None)\b|(?P<quote>["'])(?P<word>[\w-]+)(?P=quote))?)?"""
)
_FROM_ZERO = re.compile(r"\b\d+(?:(?:, | to )\d+)* \(counting from 0\)")
_OF_REFERENCE = re.compile(r"\b(\d+(?:, \d+)*) of the reference \(counting from 0\)")
_PHRASES = {
    "with comm": "with --mpi",
    "result.summary()": "the summary of ctgpu run",
    "True is 1e-4": "Without a value it is 1e-4",
}


def renumbered(text: str, numbers: Sequence[int]) -> str:
    """`text`, with the orbitals of the reference by their `numbers` for `--active`, if known."""

    def listed(match: re.Match[str]) -> str:
        columns = [int(word) for word in match[1].split(", ")]
        if max(columns) >= len(numbers):
            return f"{match[1]} (counting from 0) of the reference"
        return (
            f"{', '.join(map(str, sorted(numbers[k] for k in columns)))} (as --active counts them)"
        )

    return _OF_REFERENCE.sub(listed, text)


def as_flags(text: str, names: Collection[str]) -> str:
    """`text`, with the keywords among `names` as flags, and its orbitals counted from 1."""

    def flag(match: re.Match[str]) -> str:
        name = match["quoted"] or match["bare"]
        if name not in names:
            return match[0]
        name = name.replace("_", "-")
        if match["truth"]:
            return {"True": f"--{name}", "False": f"--no-{name}"}.get(
                match["truth"], f"no --{name}"
            )
        return f"--{name}{' ' * bool(match['equals'])}{match['word'] or ''}"

    def from_one(match: re.Match[str]) -> str:
        return re.sub(r"\d+", lambda number: str(int(number[0]) + 1), match[0])

    text = _FROM_ZERO.sub(from_one, text)
    for phrase, spelling in _PHRASES.items():
        text = text.replace(phrase, spelling)
    return _KEYWORD.sub(flag, text)
