{# The WordprocessingML of a report, as macros that word.py calls. Line breaks and indentation are removed on loading.
   Lengths are in twentieths of a point. The schema fixes the order of the elements within pPr, tblPr and tcPr. #}

{# Text and formulas #}

{% macro run(text, properties="") %}
  <w:r>
    {% if properties %}<w:rPr>{{ properties|safe }}</w:rPr>{% endif %}
    {% for line in text.split("\n") %}
      {% if not loop.first %}<w:br/>{% endif %}
      {% for part in line.split("\t") %}
        {% if not loop.first %}<w:tab/>{% endif %}
        {% if part %}<w:t xml:space="preserve">{{ part }}</w:t>{% endif %}
      {% endfor %}
    {% endfor %}
  </w:r>
{% endmacro %}

{% macro phrase(spans) %}
  {% for span in spans %}
    {% if span is string %}{{ run(span) }}
    {% elif span|kind == "Strong" %}{{ run(span.text, "<w:b/>") }}
    {% elif span|kind == "Emphasis" %}{{ run(span.text, '<w:b w:val="%d"/><w:i w:val="%d"/>' % (span.bold, span.italic)) }}
    {% elif span|kind == "Symbol" %}
      {% for letters, italic in span.letters %}{{ run(letters, '<w:i w:val="%d"/>' % italic) }}{% endfor %}
      {% if span.subscript %}{{ run(span.subscript, '<w:vertAlign w:val="subscript"/>') }}{% endif %}
    {% elif span|kind == "Maths" %}{{ equation(span.row, span.inline) }}
    {% elif span|kind == "Bar" %}
      {{ run("\u00a0" * (40 * span.share)|round|int, '<w:sz w:val="12"/><w:shd w:val="clear" w:fill="0B4F7C"/>') }}
    {% endif %}
  {% endfor %}
{% endmacro %}

{% macro equation(row, inline=false) %}
  {% if inline %}{{ math("oMath", row) }}{% else %}
    <m:oMathPara {{ namespaces|safe }}><m:oMathParaPr><m:jc m:val="left"/></m:oMathParaPr>{{ math("oMath", row) }}</m:oMathPara>
  {% endif %}
{% endmacro %}

{% macro math_run(text, style) %}
  <m:r>
    <m:rPr>{% if style == "text" %}<m:nor/>{% elif style == "upright" %}<m:sty m:val="p"/>{% endif %}</m:rPr>
    <w:rPr><w:rFonts w:ascii="Cambria Math" w:hAnsi="Cambria Math"/></w:rPr>
    <m:t xml:space="preserve">{{ text }}</m:t>
  </m:r>
{% endmacro %}

{% macro math(tag, row) %}
  <m:{{ tag }}>
    {# LibreOffice shows an error for an operator with no left operand. #}
    {% if row and row[0]|kind == "Sign" and row[0].text != "−" %}{{ math_run("\u200b", "text") }}{% endif %}
    {% for node in row %}
      {% if node|kind == "Symbol" %}
        {% if node.subscript %}<m:sSub><m:e>{% endif %}
        {% for letters, italic in node.letters %}{{ math_run(letters, "italic" if italic else "text") }}{% endfor %}
        {% if node.subscript %}</m:e><m:sub>{{ math_run(node.subscript, "text") }}</m:sub></m:sSub>{% endif %}
      {# In math style, a decimal comma would be followed by a space. #}
      {% elif node|kind == "Number" %}{{ math_run(node.text, "text" if "," in node.text else "upright") }}
      {% elif node|kind == "Sign" %}{{ math_run(node.text.replace("·", "⋅"), "upright") }}
      {% elif node|kind == "Word" %}{{ math_run(node.text, "text") }}
      {% elif node|kind == "Fraction" %}<m:f>{{ math("num", node.above) }}{{ math("den", node.below) }}</m:f>
      {% elif node|kind == "Root" %}<m:rad><m:radPr><m:degHide m:val="1"/></m:radPr><m:deg/>{{ math("e", node.inner) }}</m:rad>
      {% elif node|kind == "Power" %}<m:sSup>{{ math("e", node.base) }}{{ math("sup", node.exponent) }}</m:sSup>
      {% elif node|kind == "Brackets" %}
        <m:d>
          <m:dPr><m:begChr m:val="{{ node.left }}"/><m:endChr m:val="{{ node.right }}"/></m:dPr>
          {{ math("e", node.inner) }}
        </m:d>
      {% endif %}
    {% endfor %}
  </m:{{ tag }}>
{% endmacro %}

{# Paragraphs and tables. `properties` is always XML from this file, never a document's text. #}

{% macro paragraph(style, spans=(), properties="") %}
  <w:p>
    <w:pPr>{% if style %}<w:pStyle w:val="{{ style }}"/>{% endif %}{{ properties|safe }}</w:pPr>
    {{ caller() if caller is defined else phrase(spans) }}
  </w:p>
{% endmacro %}

{% macro spacer() %}{{ paragraph("", (), '<w:spacing w:after="0" w:line="120" w:lineRule="exact"/>') }}{% endmacro %}

{% macro borders(tag, sides, colour="000000", space=0) %}
  {% if sides %}
    <w:{{ tag }}>
      {% for side in sides %}<w:{{ side }} w:val="single" w:sz="5" w:space="{{ space }}" w:color="{{ colour }}"/>{% endfor %}
    </w:{{ tag }}>
  {% endif %}
{% endmacro %}

{% macro table(widths, scale, sides=(), colour="000000") %}
  <w:tbl>
    <w:tblPr>
      <w:tblW w:type="auto" w:w="0"/>
      {{ borders("tblBorders", sides, colour) }}
      <w:tblLayout w:type="fixed"/>
      <w:tblCellMar><w:left w:w="30" w:type="dxa"/><w:right w:w="30" w:type="dxa"/></w:tblCellMar>
      <w:tblLook w:firstColumn="1" w:firstRow="1" w:lastColumn="0" w:lastRow="0" w:noHBand="0" w:noVBand="1" w:val="04A0"/>
    </w:tblPr>
    <w:tblGrid>{% for width in widths %}<w:gridCol w:w="{{ (width * scale)|round|int }}"/>{% endfor %}</w:tblGrid>
    {{ caller() }}
  </w:tbl>
{% endmacro %}

{% macro cell(width, sides=(), span=1, alignment="center") %}
  <w:tc>
    <w:tcPr>
      <w:tcW w:type="dxa" w:w="{{ width|round|int }}"/>
      {% if span > 1 %}<w:gridSpan w:val="{{ span }}"/>{% endif %}
      {{ borders("tcBorders", sides) }}
      <w:vAlign w:val="{{ alignment }}"/>
    </w:tcPr>
    {{ caller() }}
  </w:tc>
{% endmacro %}

{% macro report_table(block, scale) %}
  {{ paragraph("Caption", block.caption, "<w:keepNext/>") }}
  {# A short table stays on one page. A long one keeps at least its first rows together. #}
  {% set kept_row_count = block.rows|length if block.rows|length <= 12 or block.folds else 3 %}
  {% call table(block.widths, scale, ["top", "bottom"]) %}
    {% for row in [block.headings] + block.rows|list %}
      {% set row_index = loop.index0 %}
      <w:tr>
        <w:trPr><w:cantSplit/>{% if row_index == 0 %}<w:tblHeader/>{% endif %}</w:trPr>
        {% for spans in row %}
          {% set sides = [loop.index0 in block.folds and "left", row_index == 0 and "bottom"]|select|list %}
          {% set alignment = '<w:jc w:val="center"/>' if block.numeric[loop.index0] else "" %}
          {% call cell(block.widths[loop.index0] * scale, sides) %}
            {{ paragraph("Cell", spans, ("<w:keepNext/>" if row_index < kept_row_count else "") + alignment) }}
          {% endcall %}
        {% endfor %}
      </w:tr>
    {% endfor %}
  {% endcall %}
  {{ paragraph("Note", block.note) if block.note else spacer() }}
{% endmacro %}

{% macro equation_lines(item) %}
  {% for line in item.lines %}{% call paragraph("Equation") %}{{ equation(line) }}{% endcall %}{% endfor %}
  {% if item.remark %}{{ paragraph("Cell", item.remark) }}{% endif %}
{% endmacro %}

{% macro equation_table(block, line_width) %}
  {% set left, right = (0.25, 0.75) if block.columns == 1 else (0.19, 0.31) %}
  {% call table([left, right] * block.columns, line_width, ["insideH"], "DDDDDD") %}
    {% for items in block.equations|batch(block.columns, "") %}
      <w:tr>
        <w:trPr><w:cantSplit/></w:trPr>
        {% for item in items %}
          {% if item and item.wide %}
            {% call cell((left + right) * line_width, span=2) %}
              {{ paragraph("EquationLabel", item.label) }}{{ equation_lines(item) }}
            {% endcall %}
          {% else %}
            {% call cell(left * line_width) %}{{ paragraph("EquationLabel", item.label) if item else paragraph("") }}{% endcall %}
            {% call cell(right * line_width) %}{{ equation_lines(item) if item and item.lines else paragraph("") }}{% endcall %}
          {% endif %}
        {% endfor %}
      </w:tr>
    {% endfor %}
  {% endcall %}
  {{ spacer() }}
{% endmacro %}

{# The parts of the file #}

{% macro title_page(doc, page, line_width) %}
  {% for line in page.head or [""] %}{{ paragraph("Byline", [line]) }}{% endfor %}
  {% for line in page.kind|list + [page.course] %}
    {{ paragraph("Byline", [line], '<w:spacing w:before="%d"/>' % ([4000 - 240 * page.head|length, 0]|max if loop.first else 0)) }}
  {% endfor %}
  {{ paragraph("Title", [doc.title], '<w:spacing w:before="280"/>') }}
  {{ paragraph("Subtitle", [doc.subtitle], '<w:spacing w:after="2600"/>') }}
  {% call table([0.38, 0.26, 0.36], line_width) %}
    {% for role, name in page.people %}
      <w:tr>
        <w:trPr><w:cantSplit/></w:trPr>
        {% call cell(0.38 * line_width, alignment="top") %}{{ paragraph("Signature", [role]) }}{% endcall %}
        {% call cell(0.26 * line_width, alignment="top") %}
          {{ paragraph("Signature", ["_" * 16]) }}{{ paragraph("Note", [page.signature]) }}
        {% endcall %}
        {% call cell(0.36 * line_width, alignment="top") %}{{ paragraph("Signature", [name]) }}{% endcall %}
      </w:tr>
    {% endfor %}
  {% endcall %}
  {{ paragraph("Signature", [page.date]) }}
  {% set frame %}
    <w:framePr w:w="9000" w:wrap="around" w:hAnchor="margin" w:vAnchor="margin" w:xAlign="center" w:yAlign="bottom"/>
  {% endset %}
  {{ paragraph("Byline", [page.foot], frame) }}
  <w:p><w:r><w:br w:type="page"/></w:r></w:p>
{% endmacro %}

{% macro body(doc, footer_id, add_picture, add_numbering) %}
  {% set left_margin, right_margin = (1701, 850) if doc.gost else (1134, 1134) %}
  {% set line_width = 11906 - left_margin - right_margin %}
  <w:body {{ namespaces|safe }}>
    {% if doc.title_page %}{{ title_page(doc, doc.title_page, line_width) }}{% else %}
      {% set byline = doc.byline|map("join", ": ")|join("\u2003\u2003") %}
      {% for style, text in {"Kicker": doc.pretitle, "Title": doc.title, "Subtitle": doc.subtitle, "Byline": byline}.items() if text %}
        {{ paragraph(style, [text]) }}
      {% endfor %}
    {% endif %}
    {% if doc.banner %}{{ paragraph("Banner", [doc.banner]) }}{% endif %}
    {% for block in doc.blocks %}
      {% if block|kind == "SectionHeading" %}
        {% set is_centred = doc.gost and block.level == 1 and not block.numbered %}
        {% set text = block.number + "\u2002" + block.text if block.number else block.text.upper() if is_centred else block.text %}
        {% set properties %}
          {% if block.new_page %}<w:pageBreakBefore/>{% endif %}
          {% if is_centred %}<w:ind w:firstLine="0"/><w:jc w:val="center"/>{% endif %}
        {% endset %}
        {{ paragraph("Heading%d" % block.level, [text], properties) }}
      {% elif block|kind == "Paragraph" %}
        {% set properties %}
          {% if block.style == "lead" %}<w:keepNext/>{% endif %}
          {% if block.indent %}<w:ind w:left="{{ 360 * block.indent + 200 }}" w:hanging="200"/>{% endif %}
        {% endset %}
        {{ paragraph({"note": "Note", "alert": "Alert"}.get(block.style, "BodyText"), block.phrase, properties) }}
      {% elif block|kind == "ItemList" %}
        {% set numbering = '<w:numPr><w:ilvl w:val="0"/><w:numId w:val="%d"/></w:numPr>' % add_numbering() if block.numbered else "" %}
        {% for item in block.items %}{{ paragraph("ListNumber" if block.numbered else "ListBullet", item, numbering) }}{% endfor %}
      {% elif block|kind == "Equations" %}{{ equation_table(block, line_width) }}
      {% elif block|kind == "ReportTable" %}{{ report_table(block, line_width / text_width) }}
      {% elif block|kind == "Picture" %}
        {% call paragraph("", (), '<w:keepNext/><w:spacing w:after="0"/><w:jc w:val="center"/>') %}
          <w:r><w:drawing>{{ add_picture(block, block.width * line_width, loop.index)|safe }}</w:drawing></w:r>
        {% endcall %}
        {{ paragraph("Caption", block.caption, '<w:spacing w:after="240"/><w:jc w:val="center"/>') }}
      {% elif block|kind == "WritingSpace" %}
        {% for _ in range(block.lines // 2) %}<w:p/>{% endfor %}
      {% endif %}
    {% endfor %}
    <w:sectPr>
      <w:footerReference w:type="default" r:id="{{ footer_id }}"/>
      <w:pgSz w:w="11906" w:h="16838"/>
      <w:pgMar w:top="1134" w:right="{{ right_margin }}" w:bottom="1134" w:left="{{ left_margin }}" w:header="720" w:footer="{{ 397 if doc.gost else 720 }}" w:gutter="0"/>
      <w:cols w:space="720"/>
      {% if doc.title_page %}<w:titlePg/>{% endif %}
      <w:docGrid w:linePitch="360"/>
    </w:sectPr>
  </w:body>
{% endmacro %}

{% macro footer(doc) %}
  <w:ftr {{ namespaces|safe }}>
    {% call paragraph("Footer") %}
      {{ run(doc.footer + ("\n" if doc.gost else "\t")) }}<w:fldSimple w:instr="PAGE">{{ run("1") }}</w:fldSimple>
    {% endcall %}
  </w:ftr>
{% endmacro %}

{# Named styles let a student restyle the whole report at once. GOST 7.32 requires black 12 pt type at 1.5 line spacing,
   with an indent of 1.25 cm. Each row has the id, name, size, colour, and the space before and after in points. #}
{% macro styles(gost) %}
  {% set accent, grey, black = "0B4F7C", "555555", "000000" %}
  <w:styles {{ namespaces|safe }}>
    {% for id, name, size, colour, before, after in [
      ("Normal", "Normal", 11, black, 0, 6),
      ("BodyText", "Body Text", 11, black, 0, 6),
      ("Alert", "Alert", 11, black, 6, 8),
      ("Signature", "Signature", 11, black, 12, 0),
      ("Kicker", "Kicker", 10, grey, 0, 4),
      ("Title", "Title", 19, accent, 0, 6),
      ("Subtitle", "Subtitle", 11, black, 0, 6),
      ("Byline", "Byline", 11, black, 0, 6),
      ("Banner", "Banner", 11, black, 8, 8),
      ("Heading1", "heading 1", 13, accent, 14, 5),
      ("Heading2", "heading 2", 11, accent, 10, 4),
      ("Caption", "caption", 10, black, 8, 4),
      ("Cell", "Cell", 8, black, 1.5, 1.5),
      ("Equation", "Equation", 10, black, 2, 2),
      ("EquationLabel", "Equation Label", 9, grey, 2, 2),
      ("Note", "Note", 9, grey, 3, 4),
      ("ListBullet", "List Bullet", 11, black, 0, 3),
      ("ListNumber", "List Number", 11, black, 0, 3),
      ("Footer", "footer", 8, grey, 0, 0),
    ] %}
      {% set is_heading = id in ["Heading1", "Heading2"] %}
      {% set is_gost_text = gost and id in ["BodyText", "ListBullet", "ListNumber"] %}
      {% set gost_size = {"Title": 14, "Caption": 12}.get(id, 12 if size == 11 else size) %}
      <w:style w:type="paragraph" w:styleId="{{ id }}"{% if id == "Normal" %} w:default="1"{% endif %}>
        <w:name w:val="{{ name }}"/>
        {% if id != "Normal" %}<w:basedOn w:val="Normal"/>{% endif %}
        {% if is_heading or id in ["Title", "Subtitle", "Caption"] %}<w:next w:val="Normal"/>{% endif %}
        <w:qFormat/>
        <w:pPr>
          {% if is_heading %}<w:keepNext/><w:keepLines/>{% endif %}
          {% if id in ["ListBullet", "ListNumber"] %}
            {# The lists of these ids are in python-docx's default template. #}
            <w:numPr><w:numId w:val="{{ 1 if id == "ListBullet" else numbered_list_id }}"/></w:numPr>
          {% endif %}
          {% if id in ["Banner", "Alert"] %}
            {{ borders("pBdr", ["top", "left", "bottom", "right"], "B34700", 4) }}<w:shd w:val="clear" w:fill="FFF4EA"/>
          {% endif %}
          {% if id == "Footer" %}<w:tabs><w:tab w:pos="{{ (20 * text_width)|int }}" w:val="right"/></w:tabs>{% endif %}
          <w:spacing w:before="{{ (20 * before)|int }}" w:after="{{ 0 if is_gost_text else (20 * after)|int }}" w:line="{{ 360 if is_gost_text else 240 }}" w:lineRule="auto"/>
          {% if gost and (is_heading or id == "BodyText") %}<w:ind w:firstLine="709"/>{% endif %}
          {% if is_gost_text %}<w:jc w:val="both"/>
          {% elif id in ["Kicker", "Title", "Subtitle", "Byline", "Banner"] or gost and id == "Footer" %}<w:jc w:val="center"/>
          {% endif %}
          {% if is_heading %}<w:outlineLvl w:val="{{ 0 if id == "Heading1" else 1 }}"/>{% endif %}
        </w:pPr>
        <w:rPr>
          <w:rFonts w:ascii="Times New Roman" w:hAnsi="Times New Roman"/>
          <w:b w:val="{{ (colour == accent or id == "Banner")|int }}"/>
          {% if id == "Subtitle" %}<w:i/>{% endif %}
          {% if id == "Kicker" or gost and id == "Title" %}<w:caps/>{% endif %}
          <w:color w:val="{{ black if gost else colour }}"/>
          <w:sz w:val="{{ 2 * (gost_size if gost else size) }}"/>
        </w:rPr>
      </w:style>
    {% endfor %}
  </w:styles>
{% endmacro %}
