"""Which columns hold quality flags, and which readings each of them marks."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from streamd.ingest.tables.names import is_filled, loose, tidy
from streamd.ingest.tables.numbers import is_quantity
from streamd.ingest.tables.quality import Rule, are_surely_flags, is_mark, is_unmistakable
from streamd.ingest.tables.time_columns import Columns, is_date, mostly, squeeze
from streamd.ingest.tables.units import split_unit
from streamd.ingest.values import quality_code

_WORDS: dict[Rule, str] = {
    "codes": "opcquality quality qualitycode dataquality statuscode qual qualität qualité calidad "
    "qualityflag qcflag qaflag qccode qc qaqc",
    "validity": "validity dataintegrity valid isvalid good isgood",
    "doubt": "questionable isquestionable invalid isinvalid bad isbad uncertain suspect",
    "marks": "flag flags qualifier qualifiers qa cd q status sts",
}
_RULES = {word: rule for rule, words in _WORDS.items() for word in words.split()}
_ALSO_READINGS = ("q", "qa", "cd", "status", "sts")
"""A flow, cadmium or the state of a pump may also have one of these names."""
_ONLY_FLAGS = ("qualityflag", "qualitycode", "qcflag", "qaflag", "qccode", "qaqc")
_BREAK = re.compile(r"[\W_]+|(?<=[a-z\d])(?=[A-Z])")
_MOST_CODES = 32
QUALITY_NAMES = tuple(_RULES)


class FlagColumn(NamedTuple):
    word: str
    """The word for quality in its name. Columns with the same word share one convention."""
    rule: Rule
    marked: Sequence[int]


def rule_for(word: str) -> Rule:
    """Return the rule of a column that is known to hold flags."""
    rule = _RULES.get(word, "validity" if re.search("valid|integrity|good", word) else "codes")
    return "codes" if rule == "marks" else rule


def _words(name: str) -> list[str]:
    return [loose(word) for word in _BREAK.split(name[:300]) if word]


def _split(name: str, stems: Collection[str]) -> tuple[str, str]:
    """Split a name such as `tank.Quality` or `QC_tank` into its stem and its word for quality."""
    words = _words(name)
    splits = [
        ("", re.sub(r"(?<!q)\d+$", "", "".join(words))),
        *(("".join(words[:-count]), "".join(words[-count:])) for count in (2, 1)),
        *([(rest, words[0])] if (rest := "".join(words[1:])) and rest in stems else ()),
        ("", squeeze(name)),
    ]
    stem, word = next((split for split in splits if split[1] in _RULES), ("", ""))
    return ("", "") if word in _ALSO_READINGS and split_unit(name)[1] else (stem, word)


def _rule(word: str, cells: list[str], *, long: bool, paired: bool) -> Rule | None:
    """Return how to read a column that is named like flags, or None if it holds something else."""
    cells = list(filter(is_filled, cells))
    if are_surely_flags(cells):
        return rule_for(word)
    if mostly(lambda c: is_date(c) or (is_quantity(c) and quality_code(tidy(c)) is None), cells):
        return None
    if word not in _ALSO_READINGS:
        return _RULES[word]
    if not long and (word in ("status", "sts") or (paired and not cells)):
        return "letters"
    return "marks" if (long or paired) and len(set(cells)) <= _MOST_CODES else None


def flag_columns(
    names: Sequence[str], cells: Columns, free: list[int], spare: Collection[int], *, long: bool
) -> dict[int, FlagColumn]:
    """Find the flags among the `spare` columns, and the `free` ones that they mark.

    `tank quality` marks `tank`, a repeated `Quality` its neighbour, and a single one the whole row.
    """
    stems: dict[str, list[int]] = {}
    families: dict[str, list[int]] = {}
    for index in free:
        words = _words(split_unit(names[index])[0])
        is_value = len(words) > 1 and words[-1] in ("value", "val", "pv")
        for stem in {"".join(words[: len(words) - is_value]), "".join(_words(names[index]))}:
            stems.setdefault(stem, []).append(index)
        families.setdefault("".join(words[:-1]), []).append(index)
    found: dict[int, FlagColumn] = {}
    for index in sorted(spare):
        stem, word = _split(names[index], stems)
        owners = stems.get(stem) if stem else free
        # `LT1.Quality` marks `LT1.Level`, but only its cells tell it from `air quality`.
        is_sure = long or word in _ONLY_FLAGS
        if (
            not owners
            and word
            and word not in _ALSO_READINGS
            and (is_sure or are_surely_flags(cells(index)))
        ):
            owners = [other for other in families.get(stem, ()) if other != index] or free
        if word and owners and (rule := _rule(word, cells(index), long=long, paired=bool(stem))):
            found[index] = FlagColumn(word, rule, free if long else owners)
    if any(each.word == "opcquality" for each in found.values()):
        # Wonderware's `Quality` says the same again, in codes of its own.
        found = {i: f._replace(marked=()) if f.word == "quality" else f for i, f in found.items()}
    if long:
        return _of_long_table(found, names, cells, free, spare)
    bare = Counter(each.word for each in found.values() if each.marked is free)
    values = [index for index in free if index not in found]
    for index, each in found.items():
        if each.marked is free and bare[each.word] > 1:
            # Each stands on the right of its readings, unless the first has none on its left.
            place = bisect(values, index) - (0 if free[0] in found else 1)
            found[index] = each._replace(marked=values[place : place + 1])
    return found


def _of_long_table(
    found: dict[int, FlagColumn],
    names: Sequence[str],
    cells: Columns,
    free: list[int],
    spare: Collection[int],
) -> dict[int, FlagColumn]:
    """Here a column of any name may show by its cells that it has flags. `status` comes last."""
    sure = {i: f for i, f in found.items() if f.rule != "marks" or f.word not in _ALSO_READINGS}
    shown = (i for i in sorted(spare)[:50] if _mostly_flags(cells(i)))
    return sure or {i: FlagColumn("", rule_for(squeeze(names[i])), free) for i in shown} or found


def _mostly_flags(cells: list[str]) -> bool:
    return 2 * sum(map(is_unmistakable, cells)) > len(cells)


def has_readings(flags: FlagColumn, cells: list[str], *, is_repeated: bool) -> bool:
    """Whether a column such as `pump status` is a sensor's, whatever marks may turn up in it."""
    return flags.rule == "letters" and not ((cells or is_repeated) and all(map(is_mark, cells)))
