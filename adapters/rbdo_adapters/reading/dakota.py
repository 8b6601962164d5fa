"""The results file of a Dakota analysis driver."""

import re
from collections.abc import Iterator, Sequence

from ..errors import RunFailed
from .lines import shown
from .numbers import parse_number
from .patterns import line_at
from .readings import Reading

_DERIVATIVES = re.compile(r"\[\[[^\]]*\]\s*\]|\[[^\]]*\]")
_COMPLAINT = re.compile(
    r"(?i)\W*(errors?|fail(ed|ures?)?|abort(ed)?|diverge(d|nce)|warnings?|not?|without|(not?|non|un)[-_]?converge\w+"
    r"|timed?[-_]?out|crash(ed)?|killed|singular|invalid|missing|undefined|unavailable)\W*"
)
Word = re.Match[str]


def _without_derivatives(text: str) -> str:
    def blanked(match: re.Match[str]) -> str:
        numeric = all(parse_number(word) is not None for word in re.findall(r"[^\s\[\],]+", match[0]))
        return re.sub(r"\S", " ", match[0]) if numeric else match[0]

    return _DERIVATIVES.sub(blanked, text)


def read_gradients(text: str, responses: int, variables: int) -> list[list[float]]:
    """A bracket for each response, in their order, with a number for each derivative variable. Hessians are skipped."""
    brackets = [re.findall(r"[^\s\[\],]+", found) for found in _DERIVATIVES.findall(text) if found[:2] != "[["]
    numbers = ([parse_number(word) for word in words] for words in brackets)
    gradients = [[one for one in some if one is not None] for some in numbers if None not in some]
    if len(gradients) != responses:
        raise RunFailed(f"the results file has {len(gradients)} in brackets for {responses} responses")
    for place, gradient in enumerate(gradients, 1):
        if len(gradient) != variables:
            raise RunFailed(f"bracket {place} of the results file has {len(gradient)} numbers for {variables} in DVV")
    return gradients


def _entries(text: str) -> Iterator[tuple[list[Word], Word | None, list[Word]]]:
    """Each value with the words before and after it. Words without a value come last."""
    before: list[Word] = []
    after: list[Word] = []
    value, labels_lead = None, False
    words = re.finditer(r"\S+", _without_derivatives(text))
    for word in (word for word in words if word[0].strip("=:#;,")):
        if parse_number(word[0]) is not None:
            if value:
                ahead = _leading(value, after, word) if labels_lead else 0
                yield before, value, after[: len(after) - ahead]
                before, after = after[len(after) - ahead :], []
            labels_lead, value = labels_lead or bool(before), word
        else:
            (after if value else before).append(word)
    if before or value:
        yield before, value, after


def _leading(value: Word, between: list[Word], following: Word) -> int:
    """How many of the words between two values belong to the second."""
    line_start = following.string.rfind("\n", 0, following.start())
    return sum(word.start() > line_start for word in between) if line_start > value.start() else len(between[-1:])


def _stray(before: list[Word], value: Word | None, after: list[Word], name: str) -> Word | None:
    """A word which shows that the entry is a message. Those count things, so a real may have a longer label."""
    words = [word for word in (*before, *after) if word[0].strip("=:").casefold() != name.casefold()]
    is_named = len(words) < len(before) + len(after)
    is_real = value is not None and not re.fullmatch(r"[-+]?\d+", value[0])
    suspect = [word for word in words if _COMPLAINT.fullmatch(word[0]) or re.match(r"[-+.]|\d+[.,]", word[0])]
    leading = [word for word in before if word in words and word[0][0] not in "(["]
    if len(leading) > (1 if is_real else 0):
        suspect += leading
    if not (is_named or is_real):
        suspect += [word for word in after if word[0][0] not in "(["][1:]
    return suspect[0] if suspect else None


def read_results(text: str, responses: Sequence[str]) -> dict[str, Reading]:
    """One number a response, by position, with labels that are no message. Bracketed derivatives are skipped."""
    if text.lstrip().lower().startswith("fail") and text.split()[0] not in responses:
        raise RunFailed(f"the driver reported {text.strip()[:80]!r}")
    readings: list[Reading] = []
    for before, value, after in _entries(text):
        name = responses[len(readings)] if len(readings) < len(responses) else ""
        labels = [word[0].strip("=:") for word in (*before, *after)]
        if value and name and name not in labels and len(labels) == 1 and labels[0] in responses:
            raise RunFailed(
                f"{labels[0]!r} stands out of the order of responses, in {shown(line_at(text, value.start()))}"
            )
        if word := _stray(before, value, after, name):
            line = line_at(text, word.start())
            raise RunFailed(f"{word[0]!r} stands where a value belongs, in {shown(line)} of the results file")
        if value:
            readings.append(Reading(parse_number(value[0]) or 0.0, line_at(text, value.start())))
    if len(readings) != len(responses):
        raise RunFailed(f"the results file has {len(readings)} values for {len(responses)} responses")
    return dict(zip(responses, readings))
