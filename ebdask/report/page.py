"""A run as one self-contained page."""

from html import escape
from typing import Any

from ebdask.report.text import describe


def render_page(summary: dict[str, Any], exhibits: dict[str, Any]) -> str:
    return f"<!doctype html><meta charset=utf-8>{render_card(summary)}"


def render_card(summary: dict[str, Any]) -> str:
    return f"<pre>{escape(describe(summary))}</pre>"
