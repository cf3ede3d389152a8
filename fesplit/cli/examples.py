"""`fesplit examples`. It works without DOLFINx."""

import argparse
import tomllib
from importlib.resources import files
from pathlib import Path

from fesplit.errors import InputError, require_choice
from fesplit.runtime.files import replacing
from fesplit.runtime.stack import launcher_rank


def main(options: argparse.Namespace) -> None:
    """List the bundled cases, or copy one with its mesh into the current folder."""
    folder = files("fesplit.cases").joinpath("examples")
    cases = {
        item.name.removesuffix(".toml"): item.read_text(encoding="utf-8")
        for item in sorted(folder.iterdir(), key=lambda item: item.name)
        if item.name.endswith(".toml")
    }
    name = options.name and options.name.lower().removesuffix(".toml")
    if name is not None:
        require_choice("example", name, cases)
    if name is None:
        for key, text in cases.items() if launcher_rank() == 0 else ():
            print(f"{key:<14} {text.splitlines()[0].lstrip('# ')}")
        return
    case = tomllib.loads(cases[name])
    inputs = [table.get("file") for table in (case["mesh"], *case.get("tables", {}).values())]
    names = filter(None, [f"{name}.toml", *inputs])
    contents = {Path(item): folder.joinpath(item).read_bytes() for item in names}
    try:
        for path, data in contents.items():
            if path.exists() and path.read_bytes() != data:
                raise InputError(
                    f"{path} exists and differs from the example. Move it, or use another folder."
                )
        if launcher_rank() > 0:
            return
        for path, data in contents.items():
            with replacing(path) as file:
                file.write(data)
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename}: {error.strerror}. Use another folder."
        ) from None
    print(f"Wrote {' and '.join(map(str, contents))}. Next: fesplit run {name}.toml")
