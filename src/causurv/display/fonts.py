"""Fonts for labels in any script, and the width of text in them."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import TYPE_CHECKING

from causurv.remarks import warn

if TYPE_CHECKING:
    from matplotlib.font_manager import FontEntry, FontProperties
    from matplotlib.text import Text

# Scripts go by the first word of their characters' Unicode names. These need letters joined or reordered.
_SHAPED = {
    "Arabic", "Hebrew", "Syriac", "Thaana", "Devanagari", "Bengali", "Gurmukhi", "Gujarati", "Oriya", "Tamil",
    "Telugu", "Kannada", "Malayalam", "Sinhala", "Tibetan", "Myanmar", "Khmer",
}  # fmt: skip
_NAMED = _SHAPED | {"Thai", "Lao", "Ethiopic", "Armenian", "Georgian", "Mongolian", "Cherokee"}
# Japanese and Korean also use Chinese characters, so their own letters come first.
_EAST_ASIAN = {"Hiragana": "JP", "Katakana": "JP", "Hangul": "KR", "Cjk": "SC"}
# The Last Resort font has a box for every character, and TeX's fonts have symbols in the places of letters.
_UNFIT = ("lastresort", ".", "cmb10", "cmex10", "cmmi10", "cmr10", "cmss10", "cmsy10", "cmtt10", "cmti10")


def provide(texts: Iterable[Text]) -> None:
    """Give each text the fonts that it needs, and warn once if any will still be drawn wrongly."""
    foreign = [text for text in texts if not text.get_text().isascii()]
    together = "".join(text.get_text() for text in foreign)
    lacking = {}
    for text in foreign:
        text.set_fontproperties(font := _extended(text.get_fontproperties(), together))
        if absent := _lacking(font, text.get_text()):
            lacking[text.get_text()] = absent
    faults = []
    if lacking:
        wanted = sorted({_suggested(absent) for absent in lacking.values()})
        faults.append(
            f"No installed font has all the characters of the label {_quoted(next(iter(lacking)))}, so the plot "
            f"shows boxes for them. Install {' and '.join(wanted)} and restart Python, or rename it with labels=."
        )
    unshaped = [text.get_text() for text in foreign if not _can_shape() and _scripts(text.get_text()) & _SHAPED]
    if unshaped:
        faults.append(
            f"This matplotlib cannot join letters or write from right to left, so the label {_quoted(unshaped[0])} "
            "is drawn wrongly. Upgrade to matplotlib 3.11 or later, or rename it with labels=."
        )
    if faults:
        warn("font_lacks_characters", " ".join(faults), labels=list(dict.fromkeys([*lacking, *unshaped])))


def width(text: str, size: float, *, bold: bool = False) -> float:
    """The points that the longest line of `text` takes, with a little to spare for rounding to pixels."""
    from matplotlib.font_manager import FontProperties, findfont

    font = FontProperties(size=10, weight="bold" if bold else "normal")
    return 0.104 * size * max(_measured(line, font, findfont(font)) for line in text.split("\n"))


@lru_cache(8192)
def _measured(line: str, font: FontProperties, _file: str) -> float:
    """The file is part of the key, because what a family such as "sans-serif" stands for can change."""
    from matplotlib.textpath import text_to_path

    with unheard():
        return text_to_path.get_text_width_height_descent(line, _extended(font, line), False)[0]


@contextmanager
def unheard() -> Iterator[None]:
    """Silence matplotlib's warning for each missing character, where `provide` speaks for them all."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _extended(font: FontProperties, text: str) -> FontProperties:
    """`font`, followed by families that have the characters it lacks."""
    if absent := _lacking(font, text):
        font = font.copy()
        font.set_family(list(dict.fromkeys([*font.get_family(), *_families(absent)])))
    return font


def _lacking(font: FontProperties, text: str) -> frozenset[str]:
    from matplotlib.font_manager import findfont

    absent = frozenset(one for one in text if not one.isascii() and unicodedata.category(one) != "Cf")
    for family in font.get_family():
        if absent:
            single = font.copy()
            single.set_family(family)
            absent -= _held(findfont(single), absent)
    return absent


def _held(path: str, characters: frozenset[str]) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    try:
        face = get_font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(one for one in characters if face.get_char_index(ord(one)))


@lru_cache(1024)
def _families(characters: frozenset[str]) -> tuple[str, ...]:
    """Installed families that between them have as many of the characters as any do, the most fitting first."""
    best = _suggested(characters)
    found = []
    for entry in sorted(_installed(), key=lambda entry: (entry.name != best, not entry.name.startswith(best))):
        if held := _held(entry.fname, characters):
            found.append(entry.name)
            if not (characters := characters - held):
                break
    return tuple(found)


@cache
def _installed() -> list[FontEntry]:
    """Each family's most regular face, sans first, including fonts installed since matplotlib made its cache."""
    from matplotlib import font_manager

    manager = font_manager.fontManager
    for path in sorted(set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}):
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)

    def oddness(entry: FontEntry) -> tuple[object, ...]:
        weight = font_manager.weight_dict.get(str(entry.weight), entry.weight)
        shape = entry.style != "normal", entry.stretch != "normal", abs(int(weight) - 400)
        return *shape, "Sans" not in entry.name, "Mono" in entry.name, entry.name

    faces: dict[str, FontEntry] = {}
    for entry in sorted(manager.ttflist, key=oddness):
        if not entry.name.replace(" ", "").lower().startswith(_UNFIT):
            faces.setdefault(entry.name, entry)
    return list(faces.values())


def _scripts(characters: Iterable[str]) -> set[str]:
    return {unicodedata.name(one, "").partition(" ")[0].title() for one in characters}


def _suggested(characters: frozenset[str]) -> str:
    """The font to use, or to install, for these characters."""
    scripts = _scripts(characters)
    names = [f"Noto Sans CJK {region}" for script, region in _EAST_ASIAN.items() if script in scripts]
    names += [f"Noto Sans {script}" for script in sorted(scripts & _NAMED)]
    return names[0] if names else f"a Noto font that has U+{ord(min(characters)):04X}"


def _can_shape() -> bool:
    import matplotlib

    return matplotlib.__version_info__ >= (3, 11)


def _quoted(label: str) -> str:
    return repr(" ".join(label.replace(r"\$", "$").split()))
