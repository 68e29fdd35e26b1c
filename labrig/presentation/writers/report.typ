// The look of a PDF report. `doc` is a Document of document.py; each of its parts names its class under "is".
#let doc = json(bytes(sys.inputs.document))
#let accent = if doc.gost { black } else { rgb("#0b4f7c") }
#let grey = if doc.gost { black } else { luma(85) }
#let indent = if doc.gost { 12.5mm } else { 0mm }

#set document(title: doc.title, author: if doc.author == "" { () } else { doc.author }, keywords: "labrig", date: none)
#set text(font: ("Libertinus Serif", "New Computer Modern Math"), size: if doc.gost { 12pt } else { 10.5pt }, lang: doc.language)
#set par(justify: true, leading: if doc.gost { 1em } else { 0.6em }, spacing: 1em)
#set page(
  paper: "a4",
  margin: if doc.gost { (left: 30mm, right: 15mm, y: 20mm) } else { (x: 20mm, top: 19mm, bottom: 22mm) },
  footer: context if doc.gost {
    stack(spacing: 4pt, align(center, counter(page).display()), text(7pt, doc.footer))
  } else { text(8pt, grey)[#doc.footer #h(1fr) #counter(page).display("1 / 1", both: true)] },
)
#show heading: set text(accent, hyphenate: false)
#show heading.where(level: 1): set text(if doc.gost { 13pt } else { 12.5pt })
#show heading.where(level: 2): set text(if doc.gost { 12pt } else { 10.5pt })
#show heading: set block(above: 1.35em, below: 0.75em)
#show math.equation: set text(10pt)
#show regex("\\b\\pL{1,2}/\\pL[²³]?"): box  // a unit such as m/s² is never broken

// A very long word may break anywhere, so that it stays on the page.
#let breakable(words, length) = words.replace(regex("[^\s\u{2007}\u{2008}]{" + str(length) + ",}"), word => {
  word.text.clusters().join(sym.zws)
})

// After a blank, the sign that begins a line keeps its spaces.
#let going-on(row) = if row.first().is == "Sign" { ((is: "Word", text: " "),) + row } else { row }

#let maths(row) = {
  for node in row {
    if node.is == "Symbol" {
      let base = for (run, italic) in node.letters {
        if italic { $#symbol(run)$.body } else if run.clusters().len() > 1 { math.class("normal", run) } else { math.upright(run) }
      }
      if node.subscript == "" { base } else { math.attach([#base], b: math.upright(node.subscript)) }
    } else if node.is == "Number" { math.class("normal", node.text) }
    else if node.is == "Word" { math.class("normal", text(font: "Libertinus Serif", 1.05em, node.text)) }
    else if node.is == "Sign" {
      ("=": $=$, "+": $+$, "−": $-$, "·": $dot$).at(node.text, default: $thin$).body
    } else if node.is == "Fraction" { math.frac(maths(node.above), maths(node.below)) }
    else if node.is == "Root" { math.sqrt(maths(node.inner)) }
    else if node.is == "Power" { math.attach(maths(node.base), t: maths(node.exponent)) }
    else {
      let side(bracket) = if bracket != "" { [#symbol(bracket)] }
      math.lr(side(node.left) + maths(if node.left == "" { going-on(node.inner) } else { node.inner }) + side(node.right))
    }
  }
}

// In display style, and made smaller if even its broken lines are too wide.
#let displayed(row) = layout(room => {
  let body = box(text(top-edge: "bounds", bottom-edge: "bounds", math.equation(math.display(maths(row)))))
  let width = measure(body).width
  if width <= room.width { body } else { scale(room.width / width * 100%, reflow: true, box(width: width, body)) }
})

#let in-line(row) = context { let size = text.size; show math.equation: set text(size * 0.96); math.equation(maths(row)) }

#let phrase(spans, longest: 70) = for span in spans {
  if type(span) == str { breakable(span, longest) }
  else if span.is == "Strong" { strong(breakable(span.text, longest)) }
  else if span.is == "Emphasis" {
    text(weight: if span.bold { "bold" } else { "regular" }, style: if span.italic { "italic" } else { "normal" }, breakable(span.text, longest))
  }
  else if span.is == "Maths" and span.inline { in-line(span.row) }
  else if span.is == "Symbol" { in-line((span,)) }
  else if span.is == "Maths" { show math.equation: set text(9pt); displayed(span.row) }
  else { box(width: 100% * span.share, height: 0.65em, fill: accent) }
}

#let small(body) = { set text(9pt); set par(justify: false, leading: 0.5em); body }

#let caption(part) = {
  set par(justify: false, leading: 0.5em)
  text(if doc.gost { 12pt } else { 9.5pt }, phrase(part.caption))
}

#let equations(part) = {
  let cells(equation) = {
    let label = small(text(grey, phrase(equation.label, longest: 26)))
    let lines = equation.lines.enumerate().map(((i, row)) => {
      if i == 0 { displayed(row) } else { pad(left: 0.7em, displayed(going-on(row))) }
    })
    let body = stack(spacing: 5pt, ..lines, ..if equation.remark != () { (small(phrase(equation.remark)),) })
    if equation.wide { (grid.cell(colspan: 2, stack(spacing: 6pt, label, pad(left: 1em, body))),) } else { (label, body) }
  }
  set grid.cell(breakable: false)
  block(above: 0.8em, below: 0.9em, grid(
    columns: if part.columns == 1 { (29%, 1fr) } else { (21%, 1fr) * 2 },
    inset: (y: 4.2pt, right: 8pt),
    align: horizon,
    stroke: (_, y) => if y > 0 { (top: 0.3pt + luma(220)) },
    ..part.equations.map(cells).flatten(),
  ))
}

// A short table stays on one page, and so does a folded one, which is read column by column.
#let stays-whole(part) = (
  part.rows.len() <= if part.folds == () { 8 } else { 25 }
    and part.rows.flatten().all(span => type(span) != str or span.len() < 300)
)

#let tabular(part) = block(above: 1.2em, below: 1.2em, width: 100%, breakable: not stays-whole(part), small({
  block(sticky: true, below: 0.6em, caption(part))
  let last = part.rows.len()
  let airy = part.rows.flatten().any(span => type(span) != str and span.is == "Maths")
  table(
    columns: part.widths.map(width => width / 482 * 100%),
    align: (x, y) => horizon + if part.numeric.at(x) { center } else { left },
    inset: (_, y) => (x: 3.5pt, y: if y == 0 or airy { 4pt } else { 2.9pt }),
    stroke: (_, y) => (top: if y == 0 { 0.7pt } else if y == 1 { 0.4pt } else { 0pt }, bottom: if y == 0 { 0.4pt } else { 0.7pt }),
    fill: (_, y) => if last > 6 and y > 0 and calc.even(y) { luma(246) },
    ..part.folds.map(x => table.vline(x: x, stroke: 0.4pt)),
    table.header(..part.headings.map(cell => [#phrase(cell, longest: 22)])),
    ..part.rows.map(row => row.map(cell => [#phrase(cell, longest: 22)])).flatten(),
  )
  if part.note != () { block(above: 0.6em, text(8.5pt, grey, phrase(part.note))) }
}))

#let framed(body) = block(width: 100%, inset: 7pt, stroke: 0.8pt + rgb("#b34700"), fill: rgb("#fff4ea"), body)

#let paragraph(part) = {
  if part.style == "note" { block(spacing: 0.55em, small(phrase(part.phrase))) }
  else if part.style == "lead" { block(sticky: true, width: 100%, par(justify: false, h(indent) + phrase(part.phrase))) }
  else if part.style == "alert" { framed(phrase(part.phrase)) }
  else if part.indent > 0 { pad(left: indent + (part.indent - 1) * 1.2em + 0.3em, par(hanging-indent: 0.8em, phrase(part.phrase))) }
  else { par(h(indent) + phrase(part.phrase)) }
}

#let section(part) = {
  let words = breakable(part.text, 60)
  if part.new_page { pagebreak(weak: true) }
  if doc.gost and part.level == 1 and not part.numbered { align(center, heading(upper(words))) }
  else { heading(level: part.level, h(indent) + if part.number != "" { part.number + "\u{2002}" } + words) }
}

#let contents = {
  pagebreak(weak: true)
  align(center, heading(outlined: false, bookmarked: true, upper(doc.contents)))
  show h: it => if it.amount == indent { none } else { it }
  set text(hyphenate: false)
  [#outline(title: none, indent: 5mm, target: selector(heading).after(<contents>)) <contents>]
}

#let title-page(part) = page(footer: none, align(center, {
  set par(justify: false, leading: 0.6em)
  set text(12pt, hyphenate: false)
  for line in part.head { par(breakable(line, 60)) }
  v(2fr)
  for line in part.kind + (part.course,) { par(breakable(line, 60)) }
  block(above: 1.6em, text(if doc.gost { 14pt } else { 20pt }, accent, weight: "bold", breakable(if doc.gost { upper(doc.title) } else { doc.title }, 35)))
  if doc.subtitle != "" { par(emph(breakable(doc.subtitle, 60))) }
  v(2fr)
  let signature = stack(spacing: 3pt, v(0.8em), line(length: 100%, stroke: 0.5pt), text(8pt, part.signature))
  grid(
    columns: (1fr, 38mm, 1fr), gutter: 1.2em, align: (left, center, left),
    ..part.people.map(((role, name)) => (breakable(role, 25), signature, breakable(name, 25))).flatten(),
  )
  block(above: 2em, width: 100%, align(left, breakable(part.date, 60)))
  v(1fr)
  breakable(part.foot, 60)
}))

#let head = align(center, {
  set par(justify: false, spacing: 1.05em)
  par(text(9.5pt, grey, tracking: 0.12em, upper(doc.pretitle)))
  block(above: 11pt, below: 13pt, text(19pt, accent, weight: "bold", breakable(doc.title, 40)))
  if doc.subtitle != "" { par(emph(breakable(doc.subtitle, 70))) }
  if doc.byline != () { par(doc.byline.map(((name, value)) => [#text(grey)[#name:]~#breakable(value, 70)]).join([#h(2em) ])) }
})

#if doc.title_page != none { title-page(doc.title_page) } else { head; line(length: 100%, stroke: 0.7pt + accent) }
#if doc.banner != "" { framed(align(center, strong(doc.banner))) }

#let after-summary = doc.blocks.position(part => part.is == "SectionHeading" and part.new_page)
#for (place, part) in doc.blocks.enumerate() {
  if doc.contents != "" and place == after-summary { contents }
  if part.is == "SectionHeading" { section(part) }
  else if part.is == "Paragraph" { paragraph(part) }
  else if part.is == "Equations" { equations(part) }
  else if part.is == "ReportTable" { tabular(part) }
  else if part.is == "ItemList" {
    let items = part.items.map(item => [#phrase(item)])
    let spacing = if doc.gost { 1em } else { 0.75em }
    if part.numbered { enum(spacing: spacing, ..items) } else { list(spacing: spacing, marker: if doc.gost [–] else [•], ..items) }
  } else if part.is == "Picture" {
    block(breakable: false, width: 100%, above: 1.3em, below: 1.3em, align(center, {
      image(bytes(part.svg), format: "svg", width: part.width * 100%, alt: part.alt)
      block(above: 0.6em, caption(part))
    }))
  } else {
    block(breakable: false, for _ in range(part.lines) { block(spacing: 0pt, width: 100%, height: 7.5mm, stroke: (bottom: 0.3pt + luma(170))) })
  }
}
