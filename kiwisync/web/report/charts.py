"""Charts as inline SVG. They hold only dates and numbers, never a platform's text."""

import sys
from datetime import date

import pygal
from markupsafe import Markup
from pygal.style import Style

# Importing pygal installs a hook for its map plug-ins, which makes every later import warn on Python 3.11.
sys.meta_path[:] = [hook for hook in sys.meta_path if type(hook).__module__ != "pygal"]

_GREY = "#6b7280"


def revenue_chart(by_day: dict[date, float], width: int) -> Markup:
    style = Style(
        background="transparent",
        plot_background="transparent",
        foreground=_GREY,
        foreground_strong=_GREY,
        foreground_subtle=_GREY,
        guide_stroke_color="#9ca3af55",
        major_guide_stroke_color="#9ca3af55",
        colors=("#1f9d63",),
        opacity=0.9,
        stroke_opacity=0,
        font_family="system-ui, sans-serif",
        label_font_size=12,
        major_label_font_size=12,
    )
    chart = pygal.Bar(
        style=style,
        width=width,
        height=230,
        js=[],
        margin=8,
        margin_right=22,
        max_scale=5,
        min_scale=3,
        show_legend=False,
        show_minor_x_labels=False,
        truncate_label=-1,
        disable_xml_declaration=True,
        value_formatter=lambda value: f"{value:,.0f}",
    )
    labels = [f"{day.day} {day:%b}" for day in by_day]
    chart.x_labels, chart.x_labels_major = labels, labels[:: -14 if width > 600 else -28]
    chart.add("", list(by_day.values()))
    tree = chart.render_tree()
    for parent in list(tree.iter()):
        # Its script only serves tooltips, and its comments link to its home page.
        parent[:] = [node for node in parent if isinstance(node.tag, str) and node.tag not in ("script", "title")]
    return Markup(pygal.etree.etree.tostring(tree, encoding="unicode"))
