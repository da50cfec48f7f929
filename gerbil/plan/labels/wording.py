"""What a label's words say: that it is no answer, or that it is a point on a scale."""

import functools
import itertools
import re
from collections.abc import Sequence

_NOT_APPLICABLE = (
    r"not applicable|inapplicable|inap\.?|iap|nap|not asked|not in universe|niu|not administered"
    r"|(legitimate|valid|logical|planned|appropriate) skip|does not apply"
    r"|trifft nicht zu|tnz|nicht zutreffend|nicht erhoben|no aplica|no procede|n[aã]o se aplica"
    r"|sans objet|non concern[eé]e?|ne s'applique pas|niet van toepassing|non applicabile"
)
# These are answers in their own right, unless the file declares their code missing.
_NOTHING_TO_ASK = (
    r"^n/a$|^filter|^no (second|third|other|further|partner|spouse|child|children|job)\b"
    r"|^not (eligible|in (this )?(year|wave|survey)|available in)"
)
_NON_RESPONSE = (
    r"(don't|dont|do not|doesn't|does not) know|dk|refused?( to (answer|say))?|refusal|no answer"
    r"|no response|not (answered|ascertained|stated)|(i )?prefer not to (say|answer|respond)"
    r"|declined?( to (answer|say|state))|can't choose|wei(ß|ss) nicht|keine angabe|verweigert"
    r"|no sabe|no contesta|ns/nc|ne sait pas|refus|weet niet"
)
_LOST = r"missing|not available|unknown|error|invalid|skipped|blank|illegible|breakoff|\bna\b"
_GRADED = re.compile(
    r"^(no|nothing|left|right|like|fair|same)\b|\b("
    r"none|very|quite|fairly|somewhat|slightly|moderately|extremely|strongly|completely|totally|hardly"
    r"|rather|mostly|definitely|probably|not at all|not (too|so|like)|a (little|lot|few|bit|great)"
    r"|some|much|many|most|more|less|neither|neutral|(dis)?agree|(dis)?approve|(dis|un)?satisfied"
    r"|never|rarely|seldom|occasionally|sometimes|often|usually|always|every|once|twice|times"
    r"|daily|excellent|good|poor|bad|better|worse|low|medium|middle|moderate|high|mild|severe"
    r"|average|about the same|(un)?likely|(un)?important|(un)?safe|oppose|favou?r"
    r")\b"
)
_OTHER = re.compile(r"\b(others?|sonstiges?|andere|autres?|otr[oa]s?)\b")
_NUMBER = re.compile(r"\d+(?:[.,]\d+)*")
_MOST = 0.6  # of the labels: not all, since a scale's middle points may be worded freely


@functools.lru_cache(4096)
def _plain(label: str) -> str:
    """In lower case, and without a code in front, as in "-8. Don't know" or "[8] Don't know"."""
    text = " ".join(label.casefold().replace("’", "'").replace("´", "'").split())
    return re.sub(r"^[(\[]?-?\d+[.):\]]+ ?(?=[^\W\d])", "", text).strip("()[] .")


def means_not_asked(label: str) -> bool:
    """For the label of a code that a file declares missing."""
    return bool(re.search(rf"\b({_NOT_APPLICABLE})(?!\w)|{_NOTHING_TO_ASK}", _plain(label)))


def means_lost(label: str) -> bool:
    """For the label of a missing code: whether an answer plainly exists, and was not recorded."""
    return bool(re.search(rf"\b({_NON_RESPONSE})\b|{_LOST}", _plain(label)))


def is_not_applicable(label: object) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(_NOT_APPLICABLE, _plain(label)))


def is_non_response(label: object) -> bool:
    """Whether it is all of one or more such phrases, as in "Don't know/Refused"."""
    pattern = rf"({_NON_RESPONSE})( ?(/|,|or) ?({_NON_RESPONSE}|na|not sure|unsure))*"
    return isinstance(label, str) and bool(re.fullmatch(pattern, _plain(label)))


def has_other(labels: Sequence[str]) -> bool:
    return any(_OTHER.match(_plain(label)) for label in labels)


def show_order(labels: Sequence[str], codes: Sequence[float]) -> bool:
    """Whether the labels, in the order of their codes, are the points of a scale."""
    texts = [_plain(label) for label in labels]
    graded = [bool(_GRADED.search(text)) for text in texts]
    if graded[0] and graded[-1] and sum(graded) >= _MOST * len(texts):
        return True
    # A label that starts with its own code says nothing by that, unless the rest is a unit.
    rests = [text.removeprefix(f"{code:g} ") for text, code in zip(texts, codes, strict=True)]
    if all(rest != text for rest, text in zip(rests, texts, strict=True)):
        units = {rest.removeprefix("or more ")[:4] for rest in rests}
        return len(units) == 1 or show_order(rests, codes)
    if all(re.fullmatch(r"\D+ \d+", text) for text in texts):
        return False  # "Group 1" and "Group 2" are names
    found = [_NUMBER.search(text) for text in texts]
    written = (n[0] for n in found if n and _is_one(n[0]))
    numbers = [float(re.sub(r"[.,](?=\d{3})", "", text).replace(",", ".")) for text in written]
    steps = [b - a for a, b in itertools.pairwise(numbers)]
    inner = all(found[1:-1]) and len(numbers) >= _MOST * len(texts)
    return inner and (min(steps) >= 0 or max(steps) <= 0) and len(set(numbers)) >= len(numbers) - 1


def _is_one(number: str) -> bool:
    """As "1,500.50" is, and the section number "1.2.3" is not."""
    return len(re.findall(r"[.,](?!\d{3})", number)) < 2
