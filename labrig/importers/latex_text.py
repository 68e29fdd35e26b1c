"""LaTeX in a header or a cell, as the text that it prints."""

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache

STRUCK = "\ufdd0"  # a Unicode noncharacter that stands for struck-through text until `omit_content` removes it

_MAX_LENGTH = 2000
_MAX_DEPTH = 40
_TOKEN_PATTERN = re.compile(r"\\[a-zA-Z]+\*?\s*|\\.|.", re.DOTALL)
_MARKUP_PATTERN = re.compile(r"\$[^$]+\$|[\^_]\{|\{,\}|\\[,;%(]")
_SUPERSCRIPTS = str.maketrans("0123456789-−+", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁻⁺")


def _parse_pairs(text: str) -> dict[str, str]:
    return dict(pair.split("=") for pair in text.split())


_SIGNS = _parse_pairs(
    "pm=± textpm=± cdot=· cdotp=· textperiodcentered=· times=× texttimes=× circ=° degree=° textdegree=° approx=≈"
    " sim=~ simeq=≈ le=≤ leq=≤ ge=≥ geq=≥ textnumero=№ No=№ varnothing=⌀ diameter=⌀ O=Ø o=ø ss=ß ell=l prime=' ast=*"
    " textmu=µ triangle=Δ vartriangle=Δ bigtriangleup=Δ textcelsius=°C celsius=°C dots=… ldots=… cdots=…"
    " textendash=– slash=/"
    ' textemdash=— textquotedbl=" percent=% %=% &=& #=# _=_ $=$ {={ }=} !=  (=  )=  [=  ]=  /=  -=  langle=  rangle='
) | dict.fromkeys(["\\", ",", ";", ":", " ", "\n", "quad", "qquad", "newline", "par", "space", "thinspace"], " ")
_SI_UNITS = _parse_pairs(
    "metre=m meter=m second=s minute=min hour=h litre=L liter=L gram=g kilogram=kg pascal=Pa bar=bar newton=N watt=W"
    " volt=V ampere=A hertz=Hz kelvin=K celsius=°C degreeCelsius=°C radian=rad mmHg=mmHg m=m mm=mm cm=cm s=s kg=kg"
    " g=g L=L l=L mL=mL ml=mL Pa=Pa kPa=kPa"
)
_SI_PREFIXES = _parse_pairs("micro=µ milli=m centi=c deci=d deca=da hecto=h kilo=k mega=M")
_SI_POWERS = _parse_pairs("square=² squared=² cubic=³ cubed=³")
_ACCENTS = _parse_pairs("'=\u0301 `=\u0300 ^=\u0302 \"=\u0308 ~=\u0303 c=\u0327 dot=\u0307 bar=\u0304 overline=\u0304")
# Commands that print nothing themselves, by the number of arguments that go with them. Any further one is printed.
_SILENT = {
    name: count
    for count, names in {
        0: "text textbf textit textrm textsf texttt textsc textup textnormal emph underline mbox hbox mathrm mathbf"
        " mathit mathsf mathcal boldsymbol bm operatorname ensuremath bf it rm bfseries itshape boldmath"
        " centering raggedright raggedleft arraybackslash noindent item tiny scriptsize footnotesize small normalsize"
        " large Large displaystyle textstyle left right big Big strut hfill makecell thead shortstack tablenum",
        1: "label footnote tnote cite eqref hspace vspace phantom hphantom vphantom color textcolor cellcolor colorbox"
        " parbox rotatebox raisebox end",
        2: "rule",
    }.items()
    for name in names.split()
}
_FRACTIONS = ("frac", "dfrac", "tfrac", "cfrac", "sfrac", "nicefrac")
_STRIKES = ("sout", "xout", "st", "cancel", "bcancel", "xcancel")
_OTHERS = ("num", "SI", "qty", "si", "unit", "ang", "sqrt", "textsuperscript", "textsubscript", "begin", "ref")


def convert_latex_to_text(cell: str) -> str:
    r"""Return the text that LaTeX would print. Other text and unknown commands are left unchanged.

    >>> convert_latex_to_text(r"$Q \cdot 10^{-3}$, m$^3$/s")
    'Q·10⁻³, m³/s'
    >>> convert_latex_to_text(r"\SI{20(1)}{\milli\metre}"), convert_latex_to_text(r"D:\runs")
    ('20 ± 1 mm', 'D:\\runs')
    """
    if "\\" not in cell and "$" not in cell and "{" not in cell:
        return cell
    commands = re.findall(r"(?<![:\\])\\([a-zA-Z]{2,})", cell[:_MAX_LENGTH])
    return render_latex(cell) if _MARKUP_PATTERN.search(cell[:_MAX_LENGTH]) or any(map(_is_known, commands)) else cell


def render_latex(source: str) -> str:
    """Return the plain text of `source`, which is known to be LaTeX."""
    source = re.sub(r"\\footnotemark(?:\[\d*\])?", "", source)
    if len(source) > _MAX_LENGTH or not re.search(r"[\\${}^~(\n]|--", source):
        return source.strip()
    return _render(source)


@lru_cache(4096)
def _render(source: str) -> str:
    try:
        text = _Renderer(source).render_group(0)
    except RecursionError:
        return source.strip()
    text = re.sub(r" ?· ?", "·", " ".join(text.replace("±", " ± ").split()))
    text = re.sub(r"(?<=[(\[]) | (?=[)\],])|(?<=°) (?=\w\b)", "", text.replace("H_2O", "H₂O"))
    return unicodedata.normalize("NFC", _expand_limit(text.replace("---", "—").replace("--", "–")))


def _is_known(name: str) -> bool:
    return any(name in names for names in (_SIGNS, _ACCENTS, _SILENT, _FRACTIONS, _STRIKES, _OTHERS)) or bool(
        _find_greek_letter(name)
    )


def _find_greek_letter(name: str) -> str:
    letter = re.sub("^(?:var|up|Up|text)(?=..)", "", name) if name.lower() != "upsilon" else name
    case = "CAPITAL" if letter[:1].isupper() or name.startswith("Up") else "SMALL"
    try:
        return unicodedata.lookup(f"GREEK {case} LETTER {letter.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return ""


def _expand_limit(number: str) -> str:
    """siunitx's 1.23(4) is 1.23 ± 0.04."""
    if not (match := re.fullmatch(r"([-+]?\d+(?:([.,])(\d{1,20}))?)\((\d{1,9})\)", number)):
        return number
    limit = f"{Decimal(match[4]).scaleb(-len(match[3] or '')):f}"
    return f"{match[1]} ± {limit.replace('.', match[2] or '.')}"


def _format_superscript(text: str) -> str:
    if re.fullmatch(r"[-−+]?\d+", text := text.strip()):
        return text.translate(_SUPERSCRIPTS)
    if text in ("°", "o", "°C", ""):
        return text.replace("o", "°")
    return "^" + _add_brackets(text, r"[^\w*]")


def _add_brackets(text: str, operator_pattern: str = r"[-+·×/ ]") -> str:
    return f"({text})" if re.search(operator_pattern, text := text.strip()) else text


def _render_si_unit(source: str) -> str:
    r"""siunitx's \kilo\gram\per\cubic\metre is kg/m³. A unit written out stays as it is."""
    names = re.findall(r"\\([a-zA-Z]+)", source)
    known = _SI_UNITS.keys() | _SI_PREFIXES.keys() | _SI_POWERS.keys() | {"per"}
    if not known.issuperset(names) or re.sub(r"\\[a-zA-Z]+|[\s.~]", "", source):
        return render_latex(
            re.sub(r"\\([a-zA-Z]+)\s*", lambda match: (_SI_UNITS | _SI_PREFIXES).get(match[1], match[0]), source)
        )
    numerator: list[str] = []
    denominator: list[str] = []
    side = numerator
    last = numerator
    prefix = ""
    power = ""
    for name in names:
        if name == "per":
            side = denominator
        elif name in _SI_PREFIXES:
            prefix = _SI_PREFIXES[name]
        elif name in _SI_UNITS:
            side.append(prefix + _SI_UNITS[name] + power)
            side, last, prefix, power = numerator, side, "", ""
        elif name.endswith("d") and last:
            last[-1] += _SI_POWERS[name]
        else:
            power = _SI_POWERS[name]
    return (
        ("·".join(numerator) or "1") + (f"/{_add_brackets('·'.join(denominator))}" if denominator else "")
        if names
        else ""
    )


class _Renderer:
    """Reads the tokens of one cell from left to right."""

    def __init__(self, source: str) -> None:
        self.tokens = _TOKEN_PATTERN.findall(source)[::-1]

    def render_group(self, depth: int) -> str:
        text = ""
        while self.tokens and (token := self.tokens.pop()) != "}":
            mixed_number = text[-1:].isdigit() and token[1:].strip() in _FRACTIONS
            text += " " * mixed_number + self._render_token(token, depth + 1)
        return text + (self.render_group(0) if self.tokens and not depth else "")

    def _render_token(self, token: str, depth: int) -> str:
        if depth > _MAX_DEPTH:
            raise RecursionError
        if token == "{":
            return self.render_group(depth)
        if token == "^":
            return _format_superscript(self._render_argument(depth))
        if token == "_":
            return "_" + self._render_argument(depth).strip()
        if len(token) > 1:
            text = self._render_command(token[1:].rstrip().rstrip("*") or " ", depth)
            return token + self._render_unknown_argument(depth) if text is None else text
        return {"$": "", "~": " "}.get(token, token)

    def _render_command(self, name: str, depth: int) -> str | None:
        if name in _SIGNS:
            return _SIGNS[name]
        if name in _STRIKES:
            self._read_raw_argument()
            return STRUCK
        if name in _ACCENTS:
            return self._render_argument(depth).replace("\\i", "i") + _ACCENTS[name]
        if name in _FRACTIONS:
            return (
                f"{_add_brackets(self._render_argument(depth), '[-+/]')}/{_add_brackets(self._render_argument(depth))}"
            )
        if name not in _SILENT and name not in _OTHERS:
            return _find_greek_letter(name) or None
        if _SILENT.get(name) or name in (*_OTHERS, "makecell", "thead", "shortstack"):
            self._skip_option()
        for _ in range(_SILENT.get(name, 0)):
            self._read_raw_argument()
        return "" if name in _SILENT else self._render_other_command(name, depth)

    def _render_other_command(self, name: str, depth: int) -> str:
        if name in ("si", "unit"):
            return _render_si_unit(self._read_raw_argument())
        argument = self._render_argument(depth)
        if name == "begin" and argument in ("tabular", "array", "minipage"):  # a header of several lines
            self._skip_option()
            self._read_raw_argument()
        if name in ("SI", "qty"):
            return f"{_expand_limit(argument)} {_render_si_unit(self._read_raw_argument())}"
        forms = {"num": _expand_limit(argument), "ang": f"{argument}°", "sqrt": f"√{_add_brackets(argument)}"}
        return (forms | {"textsuperscript": _format_superscript(argument), "textsubscript": f"_{argument}"}).get(
            name, ""
        )

    def _render_argument(self, depth: int) -> str:
        self._skip_spaces()
        if not self.tokens or self.tokens[-1] == "}":
            return ""
        token = self.tokens.pop()
        text = self._render_token(token, depth + 1)
        return self._render_argument(depth + 1) if _SILENT.get(token[1:].strip()) == 0 else text  # d_\text{in}

    def _render_unknown_argument(self, depth: int) -> str:
        return f"{{{self._render_argument(depth)}}}" if self.tokens[-1:] == ["{"] else ""

    def _read_raw_argument(self) -> str:
        """The next argument as it was written."""
        self._skip_spaces()
        tokens = []
        depth = 0
        while self.tokens:
            tokens.append(self.tokens.pop())
            if (depth := depth + (tokens[-1] == "{") - (tokens[-1] == "}")) <= 0:
                break
        return "".join(tokens[1:-1] if tokens[:1] == ["{"] else tokens)

    def _skip_option(self) -> None:
        if self.tokens[-1:] == ["["] and "]" in self.tokens:
            while self.tokens.pop() != "]":
                pass

    def _skip_spaces(self) -> None:
        while self.tokens and self.tokens[-1].isspace():
            self.tokens.pop()
