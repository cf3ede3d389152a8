"""`fesplit schema`. It works without DOLFINx."""

import argparse
import json

from fesplit.cases.schema import CaseFile
from fesplit.runtime.stack import launcher_rank


def main(options: argparse.Namespace) -> None:
    """Print the JSON Schema of case files."""
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    if launcher_rank() == 0:
        print(json.dumps(dialect | CaseFile.model_json_schema(), indent=2))
