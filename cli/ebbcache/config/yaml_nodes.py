"""Turn a file or a flag into YAML nodes, which still know their lines and their spelling."""

import codecs
import re
from pathlib import Path

import yaml

from ebbcache.config.errors import ConfigError

MAX_FILE_BYTES = 2**20

# Before any quote or comment, these look like spaces but become part of a name or a value.
_FALSE_SPACE = re.compile(r"""[^'"#]*[\u00a0\u200b\u202f\u3000\ufeff]""")
_COMMENT = re.compile(r"""(?:[^'"]|'[^']*'|"[^"\\]*")*?(?<!\S)#""")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_ENCODING_BY_MARK = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the settings: {error.strerror}.") from None
    if len(data) > MAX_FILE_BYTES:
        raise ConfigError(f"{path}: over 1 MiB, which is too large for a settings file.")
    marked = (name for mark, name in _ENCODING_BY_MARK.items() if data.startswith(mark))
    text = data.decode(next(marked, "utf-8-sig"), "replace")
    # YAML refuses tabs even at the end of a line, where they mean nothing.
    lines = [line.rstrip(" \t") for line in re.split(r"\r\n?|\n", text)]
    for number, line in enumerate(lines, 1):
        # A comment may be in any code page. In a value, we could only guess which.
        comment = _COMMENT.match(line)
        if "\ufffd" in (comment[0] if comment else line):
            raise ConfigError(f"{path}:{number}: this is not UTF-8. Save it as UTF-8.")
        if comment and "\ufffd" in line:
            lines[number - 1] = comment[0]
        if _FALSE_SPACE.match(line):
            raise ConfigError(
                f"{path}:{number}: a no-break or zero-width space, as pasted from a web page. "
                "Type a plain space, or put the value in quotes."
            )
    return "\n".join(lines)


def compose(text: str, source: str, *, with_lines: bool) -> yaml.Node | None:
    """Parse without building values. PyYAML's own messages quote the text, so none is passed on."""
    try:
        node: yaml.Node | None = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line, problem = _describe(error)
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position)
        problem = "it holds a control character. Save it as plain UTF-8 text"
    except RecursionError:
        line, problem = 0, "it is nested too deeply"
    else:
        return node
    place = f"{source}:{line + 1}" if with_lines else source
    raise ConfigError(f"{place}: not valid YAML: {problem}.")


def _describe(error: yaml.MarkedYAMLError) -> tuple[int, str]:
    line = error.problem_mark.line if error.problem_mark else 0
    problem = error.problem or ""
    if r"'\t'" in problem:
        return line, "it holds a tab. Use spaces"
    if "another document" in problem:
        return line, "a second document starts here. Keep one"
    if "stream" in problem and error.context_mark:
        return error.context_mark.line, "a quote or bracket that opens here is never closed"
    if "expected ':'" in problem and error.context_mark:
        return error.context_mark.line, "expected `name: value`, with a space after the colon"
    if "block" in problem or "not allowed here" in problem:
        return line, "check the indentation and the colons, here and on the line above"
    return line, "check brackets and commas, and put values with punctuation in 'single quotes'"
