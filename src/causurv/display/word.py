"""A report as a Word file. Import this module only to write one: it loads python-docx."""

import io
import re

import docx
import numpy as np
from docx.document import Document
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Emu, Mm, Pt, RGBColor
from docx.table import Table as WordTable
from docx.text.paragraph import Paragraph as WordParagraph

from causurv.display.content import Figure, Report
from causurv.display.outline import PAGE_WIDTH, Bullets, Gallery, Heading, Paragraph, column_widths, outline
from causurv.display.plots import image
from causurv.display.tables import Row, Table

_A4, _MARGIN = (Mm(210), Mm(297)), Mm(20)
_TABLE_FONT, _INDENT, _CELL_MARGIN = 8, 8, 4
# A figure that does not fit leaves the rest of its page empty, so none may take much more than two thirds of one.
_TALLEST = Mm(175)
_SHORT_TABLE = 12
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_STYLES = {"plain": "Normal", "finding": "Finding", "warning": "Warning", "quiet": "Remark", "code": "Code"}


def document(report: Report) -> bytes:
    """The file's content. Every page is upright, since turning one would end the page before it early."""
    file = _blank(report.overview.title)
    for block in outline(report):
        match block:
            case Heading():
                file.add_heading(_clean(block.text), block.level - 1)
            case Paragraph():
                paragraph = file.add_paragraph(style=_STYLES[block.style])
                if block.lead:
                    paragraph.add_run(f"{block.lead}. ").bold = True
                paragraph.add_run(_clean(block.text))
            case Bullets():
                for item in block.items:
                    file.add_paragraph(_clean(item), "List Bullet")
            case Table():
                _add_table(file, block)
            case Gallery():
                _add_figures(file, block)
    buffer = io.BytesIO()
    file.save(buffer)
    return buffer.getvalue()


def _clean(text: object) -> str:
    return _NOT_XML.sub(" ", str(text))


def _blank(title: str) -> Document:
    """An empty document with the report's styles, which a reader can change in one place."""
    file = docx.Document()
    properties, section = file.core_properties, file.sections[0]
    properties.title, properties.author, properties.comments = _clean(title)[:255], "", ""
    section.page_width, section.page_height = _A4
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = _MARGIN
    normal = file.styles["Normal"]
    normal.font.name, normal.font.size, normal.paragraph_format.space_after = "Arial", Pt(10), Pt(6)
    file.styles["Title"].font.size = Pt(18)
    caption = file.styles["Caption"]
    caption.font.color.rgb, caption.paragraph_format.space_before = RGBColor(0, 0, 0), Pt(8)
    caption.paragraph_format.space_after = Pt(4)
    for name, size in {"Finding": 11, "Warning": 10, "Remark": 9, "Code": 8.5, "Table Text": _TABLE_FONT}.items():
        style = file.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        style.base_style, style.font.size = normal, Pt(size)
    code = file.styles["Code"]
    # The call ends the report. In one piece with what follows it, it leaves no last page of a line or two.
    code.font.name, code.paragraph_format.keep_together, code.paragraph_format.keep_with_next = (
        "Courier New",
        True,
        True,
    )
    file.styles["Warning"].font.color.rgb = RGBColor(0x9A, 0x3F, 0x00)
    file.styles["Remark"].font.color.rgb = RGBColor(0x55, 0x55, 0x55)
    cells = file.styles["Table Text"].paragraph_format
    cells.space_before, cells.space_after, cells.line_spacing = Pt(1.5), Pt(1.5), 1
    return file


def _widths(table: Table) -> np.ndarray:
    """The columns' least widths, with a share each of the room that is left."""
    least, ample = column_widths(table)
    if ample.sum() <= PAGE_WIDTH:
        return ample
    if least.sum() >= PAGE_WIDTH:
        return np.asarray(least * PAGE_WIDTH / least.sum())
    return np.asarray(least + (ample - least) * (PAGE_WIDTH - least.sum()) / (ample - least).sum())


def _add_table(file: Document, shown: Table) -> None:
    if shown.caption:
        file.add_paragraph(_clean(shown.caption), "Caption").paragraph_format.keep_with_next = True
    table, style = _grid(file, _widths(shown)), file.styles["Table Text"].style_id
    _rule(table)
    last = len(shown.rows)
    for number, (texts, kind) in enumerate([Row(shown.header), *shown.rows]):
        row = table.add_row()
        properties, cells = row._tr.get_or_add_trPr(), row.cells
        properties.append(OxmlElement("w:cantSplit"))
        if number == 0:
            properties.append(OxmlElement("w:tblHeader"))
        if kind == "heading":
            cells[0].merge(cells[-1])
        # A short table stays on one page. A long one leaves no heading, and no first or last row, on its own.
        stays = kind == "heading" or number < 2 or number >= last - 1 or last <= _SHORT_TABLE
        for place, (cell, text, is_left) in enumerate(zip(cells, texts, shown.is_left)):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style  # Setting it by name would search all styles for each cell.
            # A heading's "(95% CI)" stays on one line.
            run = paragraph.add_run(_clean(text if number else str(text).replace("% CI", "%\N{NO-BREAK SPACE}CI")))
            run.bold = number == 0 or None
            if not is_left:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if kind == "nested" and place == 0:
                paragraph.paragraph_format.left_indent = Pt(_INDENT)
            if stays and (number < last or shown.notes):
                paragraph.paragraph_format.keep_with_next = True
    file.add_paragraph(_clean(" ".join(map(str, shown.notes))), "Table Text")


def _grid(file: Document, widths: np.ndarray) -> WordTable:
    """A table of no rows, with columns of these widths in points."""
    table = file.add_table(0, len(widths))
    table.autofit = False
    sides = "".join(f'<w:{side} w:w="{20 * _CELL_MARGIN}" w:type="dxa"/>' for side in ("left", "right"))
    table._tbl.tblPr.insert_element_before(
        parse_xml(f"<w:tblCellMar {nsdecls('w')}>{sides}</w:tblCellMar>"), "w:tblLook"
    )
    for column, width in zip(table.columns, widths):
        column.width = Pt(width)
    return table


def _rule(table: WordTable) -> None:
    """Lines above and below the table, and faint ones between its rows."""
    lines = {"top": "000000", "bottom": "000000", "insideH": "D9D9D9"}
    sides = "".join(f'<w:{side} w:val="single" w:sz="4" w:color="{colour}"/>' for side, colour in lines.items())
    borders = parse_xml(f"<w:tblBorders {nsdecls('w')}>{sides}</w:tblBorders>")
    table._tbl.tblPr.insert_element_before(borders, "w:shd", "w:tblLayout", "w:tblCellMar", "w:tblLook")


def _add_figures(file: Document, gallery: Gallery) -> None:
    """Wide figures one below another, and narrow ones two to a row."""
    if gallery.wide:
        for figure in gallery.figures:
            _add_picture(paragraph := file.add_paragraph(), figure, PAGE_WIDTH)
            paragraph.paragraph_format.keep_with_next = True
            file.add_paragraph(_clean(figure.caption), "Caption")
        return
    table = _grid(file, np.full(2, PAGE_WIDTH / 2))
    for first in range(0, len(gallery.figures), 2):
        row = table.add_row()
        row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        for cell, figure in zip(row.cells, gallery.figures[first : first + 2]):
            _add_picture(cell.paragraphs[0], figure, PAGE_WIDTH / 2 - 2 * _CELL_MARGIN)
            cell.add_paragraph(_clean(figure.caption), "Caption")


def _add_picture(paragraph: WordParagraph, figure: Figure, width: float) -> None:
    paragraph.paragraph_format.space_before = Pt(8)
    drawn = io.BytesIO(image([figure.draw], "png", wide=figure.wide))
    picture = paragraph.add_run().add_picture(drawn, width=Pt(width))
    if picture.height > _TALLEST:
        picture.width, picture.height = Emu(picture.width * _TALLEST // picture.height), _TALLEST
    picture._inline.docPr.set("descr", _clean(figure.caption))
