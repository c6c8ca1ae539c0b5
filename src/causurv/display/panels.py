"""A table of text for a terminal, in as many panels as its width needs."""

import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest

WIDTH = 100
_GAP = "  "
_PHRASE = re.compile(r" = |% CI")
_TIE = "\N{NO-BREAK SPACE}"


def panels(header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> str:
    """Headings and long cells wrap. Each panel repeats the first `keys` columns, which are set to the left."""
    header = [_PHRASE.sub(lambda found: found[0].replace(" ", _TIE), name) for name in header]
    widths = []
    for place, name in enumerate(header):
        longest = max(len(cell) for cell in [*name.split(" "), *(row[place] for row in rows)])
        most = 60 // max(keys, 2) + 6 * (keys == 1) if place < keys else 32
        widths.append(min(max(longest, min(len(name), 12)), most))
    groups: list[list[int]] = [[]]
    named = list(range(keys))
    for place in range(keys, len(header)):
        if groups[-1] and sum(widths[own] + len(_GAP) for own in [*named, *groups[-1]]) + widths[place] > WIDTH:
            groups.append([])
        groups[-1].append(place)

    def lines(cells: Sequence[str], places: list[int], *, is_header: bool = False) -> list[str]:
        wrapped = [textwrap.wrap(cells[place], widths[place], break_on_hyphens=False) for place in places]
        if is_header:
            wrapped = [[""] * (max(map(len, wrapped)) - len(own)) + own for own in wrapped]
        return [
            _GAP.join(
                part.ljust(widths[place]) if place < keys else part.rjust(widths[place])
                for part, place in zip(parts, places)
            ).rstrip()
            for parts in zip_longest(*wrapped, fillvalue="")
        ]

    drawn = []
    for group in groups:
        body = [line for row in rows for line in lines(row, named + group)]
        drawn.append("\n".join(lines(header, named + group, is_header=True) + body))
    return "\n\n".join(drawn).replace(_TIE, " ")
