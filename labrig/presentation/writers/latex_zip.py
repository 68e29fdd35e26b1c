"""Render the LaTeX report and its figures as one ZIP archive, which online editors import."""

from labrig.presentation.document import Document
from labrig.presentation.writers import build_zip, latex

IMAGE_FORMAT = latex.IMAGE_FORMAT


def render(document: Document) -> bytes:
    figures = {f"figures/{name}": data for name, data in latex.build_figure_files(document).items()}
    return build_zip({"report.tex": latex.render(document), **figures})
