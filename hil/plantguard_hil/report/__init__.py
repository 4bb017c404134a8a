"""Pictures, and one self-contained HTML page, for a design, a recording or a campaign.

It may import `campaigns` and `simulate`.
"""

from .page import render, render_path

__all__ = ["render", "render_path"]
