"""One self-contained HTML page for a design, a recording or a campaign."""

from .page import render, render_path

__all__ = ["render", "render_path"]
