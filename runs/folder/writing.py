"""A record, written as the files of a run folder."""

import json
import zlib
from collections.abc import Sized
from pathlib import Path
from typing import Any

import tomli_w

from stackgrid.report.record import FORMAT, RunRecord
from stackgrid.runs.folder.placing import MANIFEST
from stackgrid.runs.folder.tables import to_csv
from stackgrid.runs.folder.transcript import write_transcript

SUMMARY = "summary.json"
CASE = "case.toml"


def write_record(record: RunRecord, folder: Path) -> None:
    """Fill an empty folder with everything but the report."""
    texts, layouts = {SUMMARY: _json(record.summary), CASE: tomli_w.dumps(record.case)}, {}
    for name, table in record.tables.items():
        texts[f"{name}.csv"], layouts[name] = to_csv(table)
    contents = {name: text.encode() for name, text in texts.items()} | dict(record.plugins)
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    files: dict[str, str | None] = {name: checksum(content) for name, content in contents.items()}
    manifest = {"format": FORMAT, "kind": record.kind, **record.about}
    manifest |= {"files": files, "tables": layouts, "plugins": list(record.plugins), "parts": list(record.parts)}
    if isinstance(record.transcript, Sized) and len(record.transcript):
        name = write_transcript(record.transcript, folder)
        files[name], manifest["transcript"] = None, {"file": name, "messages": len(record.transcript)}
    for name, part in record.parts.items():
        write_record(part, folder / name)
    (folder / MANIFEST).write_bytes(_json(manifest).encode())


def checksum(content: bytes) -> str:
    """CRC-32 of a text, whatever its line ends: version control may change those."""
    return format(zlib.crc32(content.replace(b"\r", b"").strip()), "08x")


def _json(value: Any) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False, default=str) + "\n"
