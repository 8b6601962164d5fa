"""The results file of a Dakota analysis driver."""

import re
from collections.abc import Sequence

from ..errors import RunFailed
from .lines import shown
from .numbers import parse_number
from .patterns import line_at
from .readings import Reading

_DERIVATIVES = re.compile(r"\[\[[^\]]*\]\s*\]|\[[^\]]*\]")
_COMPLAINT = re.compile(
    r"(?i)\W*(errors?|fail(ed|ures?)?|abort(ed)?|diverged|warnings?|not?|(not?|non|un)[-_]?converge\w+|timed?[-_]?out"
    r"|crash(ed)?|killed|singular|invalid|missing|undefined|unavailable)\W*"
)


def _without_derivatives(text: str) -> str:
    def blanked(match: re.Match[str]) -> str:
        numeric = all(parse_number(word) is not None for word in re.findall(r"[^\s\[\],]+", match[0]))
        return re.sub(r"\S", " ", match[0]) if numeric else match[0]

    return _DERIVATIVES.sub(blanked, text)


def read_results(text: str, responses: Sequence[str]) -> dict[str, Reading]:
    """One number a response, by position, each with at most one label. Bracketed derivatives are skipped.

    Any other word shows that the file holds a message. Beside a response's own name, a unit may stand too.
    """
    if text.lstrip().lower().startswith("fail") and text.split()[0] not in responses:
        raise RunFailed(f"the driver reported {text.strip()[:80]!r}")
    readings: list[Reading] = []
    may_label, named_line = False, None
    for match in re.finditer(r"\S+", _without_derivatives(text)):
        word, line = match[0], line_at(text, match.start())
        name, place = word.strip("=:"), len(readings) - may_label
        if (value := parse_number(word)) is not None:
            readings.append(Reading(value, line))
            may_label = True
            continue
        starts_line = not text[text.rfind("\n", 0, match.start()) + 1 : match.start()].strip()
        if name in responses and name not in responses[place : place + 1 + (may_label and starts_line)]:
            raise RunFailed(f"{name!r} stands out of the order of responses, in {shown(line)}")
        named_line = line if name in responses else named_line
        is_complaint = name not in responses and _COMPLAINT.fullmatch(word)
        has_value = bool(readings) and readings[-1].line == line
        is_broken = re.match(r"[-+.]|\d+[.,]", word)
        is_beside_name = line == named_line and (has_value or name in ("", *responses) or word[0] in "([")
        if is_complaint or is_broken or not (may_label or is_beside_name):
            raise RunFailed(f"{word!r} stands where a value belongs, in {shown(line)} of the results file")
        may_label = False
    if len(readings) != len(responses):
        raise RunFailed(f"the results file has {len(readings)} values for {len(responses)} responses")
    return dict(zip(responses, readings))
