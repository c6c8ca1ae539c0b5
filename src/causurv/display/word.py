"""A report as a Word file. Import this module only to write one: it loads python-docx."""

import io
import re

import docx
import numpy as np
from docx.document import Document
from docx.enum.section import WD_ORIENT
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement, parse_xml
from docx.oxml.ns import nsdecls
from docx.shared import Mm, Pt, RGBColor
from docx.table import Table

from causurv.display.content import Report
from causurv.display.outline import Bullets, Cells, Gallery, Heading, Paragraph, outline
from causurv.display.plots import image

# A4, and lengths on it in points.
_SHORT, _LONG, _MARGIN = Mm(210), Mm(297), Mm(20)
_UPRIGHT, _SIDEWAYS = _SHORT.pt - 2 * _MARGIN.pt, _LONG.pt - 2 * _MARGIN.pt
_TABLE_FONT, _LETTER, _PADDING = 8, 4.6, 12
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")
_STYLES = {"plain": "Normal", "finding": "Finding", "warning": "Warning", "quiet": "Remark", "code": "Code"}


def document(report: Report) -> bytes:
    """The file's content. A table too wide for the page gets a page on its side."""
    file = _blank(report.overview.title)
    blocks = outline(report)
    for block, following in zip(blocks, [*blocks[1:], None]):
        leading = following if isinstance(block, Heading) else block
        _turn(file, sideways=isinstance(leading, Cells) and _needs(leading)[0].sum() > _UPRIGHT)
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
            case Cells():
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
    section.page_width, section.page_height = _SHORT, _LONG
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
    file.styles["Code"].font.name = "Courier New"
    file.styles["Warning"].font.color.rgb = RGBColor(0x9A, 0x3F, 0x00)
    file.styles["Remark"].font.color.rgb = RGBColor(0x55, 0x55, 0x55)
    cells = file.styles["Table Text"].paragraph_format
    cells.space_before, cells.space_after, cells.line_spacing = Pt(1.5), Pt(1.5), 1
    return file


def _turn(file: Document, *, sideways: bool) -> None:
    if sideways != (file.sections[-1].orientation == WD_ORIENT.LANDSCAPE):
        section = file.add_section()
        section.orientation = WD_ORIENT.LANDSCAPE if sideways else WD_ORIENT.PORTRAIT
        section.page_width, section.page_height = (_LONG, _SHORT) if sideways else (_SHORT, _LONG)


def _needs(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least readable width, and the width at which little wraps."""
    least, ample = [], []
    for place, name in enumerate(cells.header):
        column = [row[place] for row in cells.rows]
        longest = max(map(len, column), default=0)
        word = max((len(word) for cell in (name, *column) for word in cell.split()), default=1)
        least.append(max(min(word, 20) + 1, min(longest, 14 if cells.numeric[place] else 22)))
        ample.append(max(least[-1], min(longest, 60), min(len(name), 24)))
    return np.array(least) * _LETTER + _PADDING, np.array(ample) * _LETTER + _PADDING


def _widths(cells: Cells) -> np.ndarray:
    least, ample = _needs(cells)
    room = _UPRIGHT if least.sum() <= _UPRIGHT else _SIDEWAYS
    if ample.sum() <= room:
        return ample
    if least.sum() >= room:
        return np.asarray(least * room / least.sum())
    return np.asarray(least + (ample - least) * (room - least.sum()) / (ample - least).sum())


def _add_table(file: Document, cells: Cells) -> None:
    if not cells.header:
        return
    if cells.caption:
        file.add_paragraph(_clean(cells.caption), "Caption").paragraph_format.keep_with_next = True
    table, style = file.add_table(0, len(cells.header)), file.styles["Table Text"].style_id
    table.autofit = False
    _rule(table)
    for column, width in zip(table.columns, _widths(cells)):
        column.width = Pt(width)
    for number, texts in enumerate([cells.header, *cells.rows]):
        row = table.add_row()
        properties = row._tr.get_or_add_trPr()
        properties.append(OxmlElement("w:cantSplit"))
        if number == 0:
            properties.append(OxmlElement("w:tblHeader"))
        for cell, text, numeric in zip(row.cells, texts, cells.numeric):
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style  # Setting it by name would search all styles for each cell.
            paragraph.add_run(_clean(text)).bold = number == 0 or None
            if numeric:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
            if number < len(cells.rows) and (number < 2 or len(cells.rows) <= 12):
                paragraph.paragraph_format.keep_with_next = True
    omitted = f"{cells.omitted} more rows are not shown. " if cells.omitted else ""
    file.add_paragraph(_clean(omitted + cells.notes), "Table Text")


def _rule(table: Table) -> None:
    """Lines above and below the table, and faint ones between its rows."""
    lines = {"top": "000000", "bottom": "000000", "insideH": "D9D9D9"}
    sides = "".join(f'<w:{side} w:val="single" w:sz="4" w:color="{colour}"/>' for side, colour in lines.items())
    borders = parse_xml(f"<w:tblBorders {nsdecls('w')}>{sides}</w:tblBorders>")
    table._tbl.tblPr.insert_element_before(borders, "w:shd", "w:tblLayout", "w:tblCellMar", "w:tblLook")


def _add_figures(file: Document, gallery: Gallery) -> None:
    for figure in gallery.figures:
        paragraph = file.add_paragraph()
        paragraph.paragraph_format.keep_with_next = True
        drawn = io.BytesIO(image([figure.draw], "png", wide=gallery.wide))
        picture = paragraph.add_run().add_picture(drawn, width=Mm(150 if gallery.wide else 110))
        picture._inline.docPr.set("descr", _clean(figure.caption))
        file.add_paragraph(_clean(figure.caption), "Caption")
