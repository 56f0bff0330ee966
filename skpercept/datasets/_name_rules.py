"""Finding each test's reference when their names differ: by a simple rule, or by a pattern.

A "stem" is a file's path inside its folder without the extension, or an id in a Kaldi list.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

# What programs put in place of "/" when they write nested folders flat.
_FOLDER_JOINERS = ("_", "__", "-", "--", ".", " ")
# A run of digits, a run of letters, or any other single character.
_NAME_PART = re.compile(r"\d+|[^\W\d_]+|.", re.DOTALL)


class NameRule(NamedTuple):
    """One way in which the names of all tests may have been made from those of the references."""

    description: str  # It completes "each test is named like its reference, ...".
    reference_of: dict[str, str]  # From each test's stem to its reference's stem.


def fitting_rules(references: Collection[str], tests: Collection[str]) -> list[NameRule]:
    """Return the rules that give every test a reference of its own, each with a different result.

    References may be left over, because a system may have failed on some.

    >>> fitting_rules(["a", "b"], ["b_enh"])
    [NameRule(description="with the suffix '_enh'", reference_of={'b_enh': 'b'})]
    """
    rules: list[NameRule] = []
    for rule in (*_affix_rules(references, tests), *_flat_rules(references, tests)):
        if all(rule.reference_of != earlier.reference_of for earlier in rules):
            rules.append(rule)
    return rules


def _affix_rules(references: Collection[str], tests: Collection[str]) -> Iterator[NameRule]:
    """Yield a rule for each prefix and each suffix whose removal turns all tests into references.

    Names are cut only between their parts, so "11" is not "1" with a prefix, and "female" is not
    "male" with one.
    """
    split_tests = {}
    for test in tests:
        folder, slash, name = test.rpartition("/")
        split_tests[test] = folder + slash, _NAME_PART.findall(name)
    first_folder, first_parts = next(iter(split_tests.values()))
    for n_parts in range(1, len(first_parts)):
        for kind, added, kept in (
            ("prefix", slice(None, n_parts), slice(n_parts, None)),
            ("suffix", slice(-n_parts, None), slice(None, -n_parts)),
        ):
            affix, reference_of = first_parts[added], {}
            for test, (folder, parts) in split_tests.items():
                reference = folder + "".join(parts[kept])
                if parts[added] != affix or reference not in references:
                    break
                reference_of[test] = reference
            else:
                yield NameRule(f"with the {kind} {''.join(affix)!r}", reference_of)
                # The tests "1_1" and "1_2" may be the references "1" and "2" with a prefix. But
                # they may as well be two versions of "1". This second reading forces a refusal.
                for n_outer in range(1, n_parts + 1):
                    outer = affix[:n_outer] if kind == "prefix" else affix[-n_outer:]
                    reference = first_folder + "".join(outer)
                    if reference in references:
                        description = f"as one of several versions of {reference!r}"
                        yield NameRule(description, dict.fromkeys(tests, reference))


def _flat_rules(references: Collection[str], tests: Collection[str]) -> Iterator[NameRule]:
    """Yield the rules under which the tests are the nested references, written in one folder."""
    flat_names = {"without its folders": [stem.rpartition("/")[2] for stem in references]}
    for joiner in _FOLDER_JOINERS:
        description = f"with {joiner!r} in place of '/'"
        flat_names[description] = [stem.replace("/", joiner) for stem in references]
    for description, names in flat_names.items():
        by_name = defaultdict(list)
        for name, stem in zip(names, references, strict=True):
            by_name[name].append(stem)
        if all(len(by_name[test]) == 1 for test in tests):
            yield NameRule(description, {test: by_name[test][0] for test in tests})


def compile_pattern(pair_by: str | re.Pattern[str]) -> re.Pattern[str]:
    """Return ``pair_by`` as a regular expression, or say what is wrong with it."""
    try:
        return re.compile(pair_by)
    except (re.error, TypeError, OverflowError) as error:
        raise ValueError(
            f"Cannot pair files by '{pair_by}', which is not a regular expression: {error}"
        ) from None


def references_by_pattern(
    pattern: re.Pattern[str], references: Mapping[str, str], tests: Mapping[str, str]
) -> dict[str, list[str]]:
    """Return, for each test's stem, the stems of the references with the same captured text.

    Both mappings lead from a stem to the name with its extension.
    """
    by_text = defaultdict(list)
    for stem, name in references.items():
        if texts := _captures(pattern, stem, name):
            by_text[texts[0]].append(stem)
    found = {}
    for stem, name in tests.items():
        texts = _captures(pattern, stem, name)
        if texts and texts[0] in by_text:
            # A pattern for any number finds both 5 and 12 in "snr5_clip12". If both are references,
            # then both are returned, and the caller refuses to choose.
            found[stem] = [reference for text in texts for reference in by_text.get(text, ())]
    return found


def _captures(pattern: re.Pattern[str], stem: str, name: str) -> list[tuple[str, ...]]:
    """Return the different texts that a pattern captures in a file's name, from left to right.

    The pattern may mention the extension, but text in the extension is never captured.
    """
    groups: Iterable[int] = range(1, pattern.groups + 1) or [0]
    texts = []
    for match in list(pattern.finditer(stem)) or pattern.finditer(name):
        spans = [match.span(group) for group in groups if match[group] is not None]
        texts.append(tuple(stem[start:end] for start, end in spans))
    return [text for text in dict.fromkeys(texts) if any(text)]
