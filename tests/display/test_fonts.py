"""Only fonts that matplotlib ships are used. STIX has a circled letter that the default font lacks."""

import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.figure import Figure

from causurv import FitWarning
from causurv.display import charts, fonts, forest, plots

SHIPPED = Path(matplotlib.get_data_path())
CIRCLED = "Arm \N{CIRCLED LATIN CAPITAL LETTER A}"


@pytest.fixture(autouse=True)
def shipped_fonts_only(monkeypatch):
    def forget():
        for cached in (fonts._installed, fonts._families, fonts._measured, manager._findfont_cached):
            cached.cache_clear()

    manager = font_manager.fontManager
    monkeypatch.setattr(manager, "ttflist", [one for one in manager.ttflist if SHIPPED in Path(one.fname).parents])
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    forget()
    yield
    forget()


def histograms(ax, label):
    return charts.histograms(ax, plots.Groups(label, {label: np.arange(5), f"{label} 2": np.arange(4)}))


def rows(ax, label):
    return forest.draw(ax, [forest.Row(label, [label], 1, 0, 2)], [label], label, no_effect=0)


def said(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [one.message for one in caught if issubclass(one.category, UserWarning) and "Pyparsing" not in str(one)]


@pytest.mark.parametrize("kind", ["png", "pdf", "svg"])
@pytest.mark.parametrize("draw", [histograms, rows])
def test_another_font_supplies_what_the_default_lacks(draw, kind, tmp_path):
    assert not said(lambda: draw(Figure().subplots(), CIRCLED).figure.savefig(tmp_path / f"plot.{kind}"))


def test_a_font_installed_after_the_cache_is_found(monkeypatch):
    manager = font_manager.fontManager
    manager.ttflist = [one for one in manager.ttflist if one.name == "DejaVu Sans"]
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(SHIPPED / "fonts/ttf/STIXGeneral.ttf"), __file__])
    assert histograms(Figure().subplots(), CIRCLED).xaxis.label.get_family() == ["sans-serif", "STIXGeneral"]


@pytest.mark.parametrize(("label", "font"), [("对照组", "Noto Sans CJK SC"), ("समूह", "Noto Sans Devanagari")])
def test_one_warning_names_the_label_and_a_font(label, font):
    (warning,) = said(lambda: plots.image([lambda ax: histograms(ax, label)], "png"))
    assert isinstance(warning, FitWarning) and warning.code == "font_lacks_characters"
    assert label in str(warning) and font in str(warning)
    assert [one.code for one in said(lambda: rows(Figure().subplots(), label))] == ["font_lacks_characters"]


def test_an_image_does_not_hide_a_character_that_is_missing_elsewhere():
    assert said(lambda: plots.image([lambda ax: ax.figure.suptitle("组") and ax], "png"))


@pytest.mark.parametrize(("version", "count"), [((3, 10, 7), 1), ((3, 11, 0), 0)])
def test_an_older_matplotlib_cannot_write_from_right_to_left(monkeypatch, version, count):
    monkeypatch.setattr(matplotlib, "__version_info__", version)
    heard = said(lambda: histograms(Figure().subplots(), "קבוצה"))
    assert len(heard) == count and all("3.11" in str(one) and "Install" not in str(one) for one in heard)


def test_text_that_the_default_font_has_starts_no_search():
    histograms(Figure().subplots(), "Größe ≥ 5 µm, контроль")
    assert fonts._installed.cache_info().misses == 0


def test_wide_characters_wrap_by_their_width():
    lines = plots.fitted("组" * 20, 100, 10).split("\n")
    assert "".join(lines) == "组" * 20 and (len(lines) > 1 and all(fonts.width(line, 10) <= 100 for line in lines))
