"""A record as one HTML page."""

from html import escape

from stackgrid.runs.folder.record import Record


def render(record: Record) -> str:
    return f"<!doctype html><title>{escape(record.case['name'])}</title>"
