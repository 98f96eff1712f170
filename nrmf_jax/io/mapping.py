"""Mapping files: a rig's names for human joints, as one JSON object with an optional "version"."""

import json
import os
import re

from nrmf_jax.errors import InputError
from nrmf_jax.io.text import read_text

VERSION = 1


def read_mapping(path: str | os.PathLike[str]) -> dict[str, str]:
    """Read `{"left_wrist": "main_g", ...}`, which may also hold `"version": 1`."""

    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        entries = {key.strip().lower(): value for key, value in pairs}
        if len(entries) < len(pairs):
            raise InputError(f"{path}: a joint is mapped twice; keep one entry for each")
        return entries

    text = read_text(path)
    if byte := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, byte.start()) + 1
        raise InputError(f"{path}, line {line}: not UTF-8; save the mapping as UTF-8")
    try:
        mapping = json.loads(text, object_pairs_hook=unique, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not JSON ({error.msg}); correct the mapping") from None
    except RecursionError:
        mapping = None
    if isinstance(mapping, dict) and mapping.pop("version", VERSION) not in (VERSION, str(VERSION)):
        raise InputError(f"{path}: a mapping of a newer or unknown version; upgrade nrmf-jax")
    if not isinstance(mapping, dict) or not all(isinstance(name, str) for name in mapping.values()):
        raise InputError(f'{path}: a mapping is one object of names; write it like {{"left_wrist": "main_g"}}')
    return {part: name.strip() for part, name in mapping.items()}
