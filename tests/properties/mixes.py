"""Seeded mixes of options, among which every pair of values occurs that has a meaning."""

import inspect
import itertools
import random
from dataclasses import dataclass, field

_TRIES = 20


@dataclass
class Table:
    """Each option's values, the first being its default, and the pairs that have no meaning.

    A clash is ``{option: values, other: values}``. The refusal must name one of the two.
    """

    options: dict
    clashes: list = field(default_factory=list)

    def clashes_in(self, mix):
        return [
            clash
            for clash in self.clashes
            if all(name in mix and mix[name] in values for name, values in clash.items())
        ]

    def mixes(self):
        draw = random.Random(0)
        choices = [(name, value) for name, values in self.options.items() for value in values]
        left = [pair for pair in itertools.combinations(choices, 2) if pair[0][0] != pair[1][0]]
        left = dict.fromkeys(pair for pair in left if not self.clashes_in(dict(pair)))
        mixes = []
        while left:
            pair = next(iter(left))
            completions = (self._completed(dict(pair), left, draw) for _ in range(_TRIES))
            mix = next(filter(None, completions), None)
            del left[pair]  # without a completion, a third option rules it out
            if mix is not None:
                mixes.append(mix)
                for covered in itertools.combinations(mix.items(), 2):
                    left.pop(covered, None)
        return mixes

    def _completed(self, mix, left, draw):
        def gain(choice):
            return sum((choice, other) in left or (other, choice) in left for other in mix.items())

        for name in draw.sample(list(self.options), len(self.options)):
            values = draw.sample(self.options[name], len(self.options[name]))
            allowed = [(name, each) for each in values if not self.clashes_in(mix | {name: each})]
            if name not in mix and not allowed:
                return None
            mix.setdefault(name, max(allowed, key=gain)[1] if allowed else None)
        return {name: mix[name] for name in self.options}

    def refusals(self):
        """For each clash, the defaults with that pair in them."""
        defaults = {name: values[0] for name, values in self.options.items()}
        return [
            (defaults | {name: values[-1] for name, values in clash.items()}, "|".join(clash))
            for clash in self.clashes
        ]

    def label(self, mix):
        changed = (
            f"{name}={value}" for name, value in mix.items() if value != self.options[name][0]
        )
        return ",".join(changed)


def argument_names(*functions):
    named = (inspect.signature(function).parameters.values() for function in functions)
    kinds = inspect.Parameter.VAR_KEYWORD, inspect.Parameter.VAR_POSITIONAL
    return {each.name for own in named for each in own if each.kind not in kinds} - {"self"}


def error_of(found, expected):
    """Of the worst sample."""
    errors = (found - expected).flatten(1).norm(dim=1)
    return float((errors / expected.flatten(1).norm(dim=1)).max())
