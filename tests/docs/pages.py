"""The manual's pages, and their examples.

A block whose first line is `# NAME.EXT` is a file. In a `console` block, the lines after a `$` command must appear in
its output, where `…` stands for anything. `<!-- not run -->` before a block has it checked, but not run.
"""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {path.relative_to(ROOT).as_posix(): path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])}
FENCE = re.compile(r"(<!-- not run -->\s*)?^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@dataclass(frozen=True)
class Block:
    language: str
    text: str
    runs: bool

    @property
    def file(self):
        match = re.match(r"# ([\w-]+\.\w+)\n", self.text)
        return match and match[1]

    def commands(self):
        """The arguments of each `stackgrid` command, and the output that is shown for it."""
        text = self.text.replace("\\\n", " ")
        typed = {"console": re.split(r"^\$ ", text, flags=re.MULTILINE)[1:], "sh": text.splitlines()}
        for entry in typed.get(self.language, []):
            line, _, shown = entry.partition("\n")
            if re.match(r"(\.venv/bin/)?stackgrid ", line):
                yield shlex.split(line.rstrip(" &"), comments=True)[1:], shown


def blocks(page):
    text = PAGES[page].read_text(encoding="utf-8")
    return [Block(language, body, not marker) for marker, language, body in FENCE.findall(text)]


def follow(page, cli, skip=lambda text: False, same_figures=True):
    """Do what a page says, in the working folder, and return how many commands and scripts were run."""
    names, done = {}, 0
    for block in blocks(page):
        if block.file:
            Path(block.file).write_text(block.text, encoding="utf-8")
        elif block.language == "python" and block.runs and not skip(block.text):
            exec("import stackgrid\n" + block.text, names)
            done += 1
        for arguments, shown in block.commands() if block.runs else ():
            if not skip(shlex.join(arguments)):
                ran = cli(*arguments)
                assert _shows(shown, ran.err + ran.out, same_figures), (arguments, ran.err + ran.out)
                assert ran.status == _status(shown), (arguments, ran.err)
                done += 1
    return done


def _shows(shown, output, same_figures):
    def words(text):
        return " ".join((text if same_figures else re.sub(r"-?\d[\d.,]*", "0", text)).split())

    return re.search(".*".join(re.escape(words(part)) for part in shown.split("…")), words(output))


def _status(shown):
    return 3 if re.search("cannot serve|needs .* but can take", shown) else 2 if "Error:" in shown else 0
