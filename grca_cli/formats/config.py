"""Read config files. YAML gives the structure only: each value is converted from its text by its own setting."""

from pathlib import Path
from typing import Any

import yaml

from grca_cli import limits
from grca_cli.errors import InputError
from grca_cli.formats.text import read_text
from grca_cli.settings import SECTIONS
from grca_cli.settings.fields import nearest, settings_of

VERSION = 1
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
_MOST_ITEMS = 2 * limits.CUBE_BANDS


def read_config(path: Path) -> dict[str, dict[str, Any]]:
    """Section -> key -> value, for the keys that the file gives a value."""
    root = _compose(path)
    entries = _entries(path, root, "the file") if root is not None else {}
    for name, node in entries.items():
        if name != "version" and name not in SECTIONS:
            homes = [section for section in SECTIONS if name in settings_of(SECTIONS[section])]
            near = nearest(name, ("version", *SECTIONS))
            advice = f"Indent it under '{homes[0]}:'" if homes else f"The nearest is {near!r}"
            _check_version(path, entries.get("version"), required=False)
            raise InputError(f"{_place(path, node)}: there is no section {name[:80]!r}. {advice}.")
    _check_version(path, entries.pop("version", None), required=True)
    return {name: _section(path, name, node) for name, node in entries.items()}


def _place(path: Path, node: yaml.Node) -> str:
    return f"{path}, line {node.start_mark.line + 1}"


def _compose(path: Path) -> yaml.Node | None:
    # Tabs and no-break spaces come from editors and web pages, and YAML allows neither as a space.
    text = read_text(path, limits.CONFIG_BYTES, "a config file").replace("\u00a0", " ").expandtabs(4)
    try:
        depth = aliases = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            aliases += isinstance(event, yaml.AliasEvent)
            if depth > limits.CONFIG_DEPTH or aliases > limits.CONFIG_ALIASES:
                raise InputError(
                    f"{path} nests deeper than {limits.CONFIG_DEPTH} levels or has over {limits.CONFIG_ALIASES} "
                    "aliases. Write the settings out plainly."
                )
        documents = [node for node in yaml.compose_all(text, yaml.SafeLoader) if node.tag != _NULL]
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}. Check quotes, indents and tabs.") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not valid YAML: {str(error).splitlines()[0]}. Correct it.") from None
    if len(documents) > 1:
        raise InputError(f"{_place(path, documents[1])}: a second document starts. Remove the '---' above it.")
    return documents[0] if documents else None


def _entries(path: Path, node: yaml.Node, what: str, may_merge: bool = True) -> dict[str, yaml.Node]:
    if not isinstance(node, yaml.MappingNode):
        raise InputError(f"{_place(path, node)}: {what} must hold 'key: value' lines, with a space after the colon.")
    merged: dict[str, yaml.Node] = {}
    entries: dict[str, yaml.Node] = {}
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(f"{_place(path, key)}: a key must be a plain word. Correct it.")
        if key.tag == _MERGE and may_merge:
            for source in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                merged = _entries(path, source, "what '<<' merges", may_merge=False) | merged
            continue
        name = key.value.strip().replace("-", "_")
        if name in entries:
            raise InputError(f"{_place(path, key)}: {name[:80]!r} is repeated in {what}. Keep one.")
        entries[name] = value
    return merged | entries


def _check_version(path: Path, node: yaml.Node | None, *, required: bool) -> None:
    if node is None or node.tag == _NULL:
        if required:
            raise InputError(f"{path} has no version. Add the line 'version: {VERSION}' at its top.")
    elif not isinstance(node, yaml.ScalarNode) or node.value.strip() not in (f"{VERSION}", f"{VERSION}.0"):
        found = node.value[:20] if isinstance(node, yaml.ScalarNode) else "that is not a number"
        raise InputError(
            f"{path} has version {found}, but this grca reads version {VERSION}. Upgrade grca, or correct that line."
        )


def _section(path: Path, name: str, node: yaml.Node) -> dict[str, Any]:
    known, values = settings_of(SECTIONS[name]), {}
    for key, value in ({} if node.tag == _NULL else _entries(path, node, f"'{name}:'")).items():
        if key not in known:
            homes = [section for section in SECTIONS if key in settings_of(SECTIONS[section])]
            advice = f" It belongs under '{homes[0]}:'." if homes else ""
            raise InputError(
                f"{_place(path, value)}: '{name}:' has no key {key[:80]!r}. "
                f"The nearest is {nearest(key, known)!r}.{advice}"
            )
        where = f"{_place(path, value)}: {name}.{key}"
        if value.tag != _NULL and (given := _text(value, where, levels=1 if known[key].repeats else 2)):
            values[key] = _relative_to(path.parent, known[key].convert(given, where))
    return values


def _text(node: yaml.Node, where: str, levels: int) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return node.value.strip()
    if isinstance(node, yaml.SequenceNode) and levels and len(node.value) <= _MOST_ITEMS:
        return [_text(item, where, levels - 1) for item in node.value]
    raise InputError(f"{where} must be one value or a plain list, such as [1, 2]. Quote text that has ':' or braces.")


def _relative_to(folder: Path, value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_relative_to(folder, item) for item in value)
    return folder / value if isinstance(value, Path) else value
